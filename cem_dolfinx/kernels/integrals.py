"""A compiled form as integrals whose kernels we run ourselves, on all entities or on a few."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.compiler import compiled_form
from cem_dolfinx.dolfinx_private import integration_entities
from cem_dolfinx.kernels.lanes import LANES, InLanes, kernels_in_lanes


@dataclass(frozen=True)
class Input:
    """An array that a kernel reads: `block` values at each of an entity's `indices`."""

    values: Floats
    indices: Indices  # [entity, index]
    block: int
    offset: int  # in the kernel's array of coefficients
    function: fem.Function | None = None  # whose values these are

    def at(self, entities: Indices) -> Floats:
        """[entity, value]: what the kernel reads for some entities."""
        shape = len(entities), self.indices.shape[1] * self.block
        return np.reshape(self.values.reshape(-1, self.block)[self.indices[entities]], shape)


@dataclass(frozen=True)
class Integral:
    """One kernel and its cells or facets. The inputs are read in place, at every call."""

    kernel: int
    in_lanes: InLanes
    inputs: tuple[Input, ...]  # the coordinates last
    sides: Indices | None  # [entity, (facet, facet, permutation, permutation)]
    rows: Indices  # [entity, node] of the test function
    block: int
    is_tested: bool  # a functional has one row for all entities
    domain: tuple[int, int]  # the kind of entity, and the subdomain's number
    entities: Indices  # [entity, (cell, facet, cell, facet)], as far as its kind has those

    def __len__(self) -> int:
        return len(self.rows)

    def add_to(self, vector: Floats, constants: Floats, weights: Floats | None = None) -> None:
        """Add the weighted element vectors of a linear form."""
        size = self.rows.shape[1] * self.block
        self._run(constants, size, weights, self.rows, vector)

    def tensors(self, constants: Floats, rank: int) -> Floats:
        """The element tensors of a form with so many arguments, indexed [entity, dof, ...]."""
        shape = (self.rows.shape[1] * self.block,) * rank
        tensors = np.empty((len(self), *shape))
        self._run(constants, int(np.prod(shape)), None, None, tensors)
        return tensors

    @cached_property
    def _table(self) -> Indices:
        rows = [
            (i.values.ctypes.data, i.indices.ctypes.data, i.indices.shape[1], i.block, i.offset)
            for i in self.inputs
        ]
        return np.array(rows, dtype=np.int64)

    def _run(self, constants: Floats, size: int, weights: Any, rows: Any, out: Floats) -> None:
        last = self.inputs[-1]
        used = last.offset + last.indices.shape[1] * last.block
        reading = len(self), len(self.inputs), self._table
        work, block = np.zeros(LANES * (used + size)), self.block if size > 1 else 1
        writing = constants, work, used, size, weights, rows, block, out
        if self.in_lanes.general:
            kernels.call("integrate_in_lanes", *self.in_lanes, *reading, *writing)
        else:
            kernels.call("integrate", self.kernel, *reading, self.sides, *writing)


class CompiledForm:
    """A UFL form, compiled. Construction and `assemble_vector` are collective."""

    def __init__(self, form: ufl.Form, options: dict[str, Any]) -> None:
        self.source, self.form = form, compiled_form(form, **options)
        compiled, given = self.form.ufcx_form, form.coefficients()
        positions = compiled.original_coefficient_positions
        self.functions = [given[positions[n]] for n in range(compiled.num_coefficients)]
        self.constants: list[fem.Constant] = list(form.constants())
        self._space = form.arguments()[0].ufl_function_space() if form.arguments() else None
        self._packed: dict[tuple[Any, int], Floats] = {}
        flags = (options.get("jit_options") or {}).get("cffi_extra_compile_args", ())
        self._in_lanes = kernels_in_lanes(self.form, flags)

    def constant_values(self) -> Floats:
        return np.concatenate([[], *(constant.value.ravel() for constant in self.constants)])

    @cached_property
    def integrals(self) -> list[Integral]:
        offsets = self.form.ufcx_form.form_integral_offsets
        return [
            self._integral(kind, index)
            for kind in sorted(fem.IntegralType, key=lambda kind: kind.value)
            for index in range(offsets[kind.value + 1] - offsets[kind.value])
        ]

    def assemble_vector(self) -> Floats:
        """The owned values of a linear form."""
        vector = self._vector
        vector.array[:] = 0.0
        constants = self.constant_values()
        for integral in self.refreshed():
            integral.add_to(vector.array, constants)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        owned: Floats = vector.array[: vector.index_map.size_local * vector.block_size].copy()
        return owned

    def assemble_scalar(self) -> float:
        """This rank's part of a functional."""
        total, constants = np.zeros(1), self.constant_values()
        for integral in self.refreshed():
            integral.add_to(total, constants)
        return float(total[0])

    def refreshed(self) -> list[Integral]:
        """The integrals. Only DOLFINx can orient the dofs of RT and the like, so it packs those."""
        integrals = self.integrals
        if self._packed:
            for key, values in fem.pack_coefficients(self.form).items():
                if key in self._packed and values.size:
                    self._packed[key][:] = values
        return integrals

    @cached_property
    def _vector(self) -> Any:
        return fem.create_vector(self._space)

    def _integral(self, kind: Any, index: int) -> Integral:
        compiled, mesh = self.form.ufcx_form, self.form.mesh
        position = compiled.form_integral_offsets[kind.value] + index
        integral = compiled.form_integrals[position]
        per_entity = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
        entities = integration_entities(self.form, kind, index).reshape(-1, per_entity)
        cells = entities[:, ::2]
        in_order = cells.shape[1] == 1 and np.array_equal(cells[:, 0], np.arange(len(cells)))

        def at_cells(table: Indices) -> Indices:
            if in_order:  # a view, where a copy would be as large as the mesh
                return table[: len(cells)]
            return np.reshape(table[cells], (len(cells), cells.shape[1] * table.shape[1]))

        inputs, offset = [], 0
        total = cells.shape[1] * sum(
            f.function_space.element.space_dimension for f in self.functions
        )
        for number, function in enumerate(self.functions):
            dofmap = function.function_space.dofmap
            width = cells.shape[1] * dofmap.list.shape[1] * dofmap.bs
            if not integral.enabled_coefficients[number]:
                pass
            elif function.function_space.element.needs_dof_transformations:
                packed = self._packed.setdefault((kind, index), np.zeros((len(cells), total)))
                places = np.arange(packed.size, dtype=np.int32).reshape(packed.shape)
                indices: Indices = places[:, offset : offset + width].copy()
                inputs.append(Input(packed.reshape(-1), indices, 1, offset, function))
            else:
                indices = at_cells(dofmap.list)
                inputs.append(Input(function.x.array, indices, dofmap.bs, offset, function))
            offset += width
        inputs.append(Input(mesh.geometry.x, at_cells(mesh.geometry.dofmaps[0]), 3, offset))

        sides = None
        if per_entity > 1:
            sides = np.zeros((len(cells), 4), dtype=np.int32)
            sides[:, : cells.shape[1]] = entities[:, 1::2]
            if integral.needs_facet_permutations and "facet" in kind.name:
                mesh.topology.create_entity_permutations()
                table = np.array(mesh.topology.get_facet_permutations())
                table = table.reshape(len(mesh.geometry.dofmaps[0]), -1 if table.size else 1)
                sides[:, 2 : 2 + cells.shape[1]] = table[cells, entities[:, 1::2]]
        kernel = int(self.form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        rows: Indices = np.zeros((len(cells), 1), np.int32)
        block = 1
        if self._space is not None:
            rows, block = at_cells(self._space.dofmap.list), self._space.dofmap.bs
        domain = kind.value, compiled.form_integral_ids[position]
        is_tested = self._space is not None
        in_lanes = self._in_lanes.get(position, InLanes()) if per_entity == 1 else InLanes()
        parts = tuple(inputs), sides, rows, block, is_tested, domain, entities
        return Integral(kernel, in_lanes, *parts)


def assign(function: fem.Function, owned: Floats) -> None:
    """Set a function from its owned values. Collective."""
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
