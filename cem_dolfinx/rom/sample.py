"""A few weighted cells and facets of a form, which every rank holds and can integrate alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats, Indices, Mask, offsets_of
from cem_dolfinx.blocks.element import unrolled
from cem_dolfinx.kernels.integrals import CompiledForm, Input, Integral

type Rows = Callable[[Any], Floats]
"""The values of some fields at some owned dofs, indexed [field, dof]."""


@dataclass(frozen=True)
class Sample:
    """Entities by the names of `entity_names`, sorted, and their weights."""

    names: Indices
    weights: Floats

    def subset(self, chosen: Mask, weights: Floats) -> "Sample":
        return Sample(self.names[chosen], weights[chosen])


def entity_names(form: CompiledForm) -> list[Indices]:
    """For each integral, numbers for its entities that do not depend on the ranks.

    A form's derivative has the same names for the same entities.
    """
    origin = np.asarray(form.form.mesh.topology.original_cell_index, dtype=np.int64)
    names = []
    for integral in form.integrals:
        sides = 64 * origin[integral.entities[:, ::2]]
        if integral.entities.shape[1] > 1:
            sides += integral.entities[:, 1::2]
        kind, subdomain = integral.domain
        names.append((sides.min(axis=1, initial=1 << 62) * 8 + kind) * 4096 + subdomain % 4096)
    return names


class SampledForm:
    """A form on a sample, as a function of the coordinates of some of its functions.

    Construction is collective. No method touches an array of the mesh.
    """

    def __init__(
        self,
        form: CompiledForm,
        sample: Sample,
        states: Sequence[fem.Function],
        rows: Rows,
        derivative: CompiledForm | None = None,
        dtype: type = np.float64,
    ) -> None:
        """`states` are the functions that coordinates stand for, and `rows` gives their basis.

        That is rounded to `dtype`, since reading it is much of a step's time. Sums stay double.
        """
        V = states[0].function_space
        self._form, self._derivative, self._block = form, derivative, V.dofmap.index_map_bs
        self.sample = sample
        pieces = [_gathered(each, sample, states) for each in (form, derivative) if each]
        used = [part.nodes.ravel() for piece in pieces for part in piece]
        nodes = np.unique(np.concatenate([np.empty(0, np.int64), *used]))
        stored: Floats = basis_at(V, unrolled(nodes, self._block), rows).T.astype(dtype, order="C")
        self.basis = stored.T.astype(np.float64, order="C")  # [dof, coordinate]
        count, size = stored.shape
        block = 1, np.array([0, size]), np.array([0, count]), np.arange(count, dtype=np.int32)
        self._expand, self._restrict = (
            kernels.bound(name, *block, stored, dtype is np.float32)
            for name in ("expand", "restrict_to")
        )
        self._values = np.zeros((len(states), len(self.basis)))
        self.coordinates = np.zeros((len(states), count))  # as `set_state` last gave them
        self._sources = [s for piece in pieces for part in piece for s in part.sources()]
        self._parts = [[part.local(nodes, self._values) for part in piece] for piece in pieces]

    def __len__(self) -> int:
        return len(self.sample.names)

    def set_state(self, which: int, coordinates: Floats) -> None:
        self._values[which], self.coordinates[which] = 0.0, coordinates
        self._expand(np.ascontiguousarray(coordinates), self._values[which])

    def read_functions(self) -> list[Floats]:
        """The present values of the form's other Functions on the sample. Collective."""
        comm = self._form.form.mesh.comm
        for form in (self._form, self._derivative):
            if form is not None:
                form.refreshed()
        shares = comm.allgather([given.at(chosen) for given, chosen, _ in self._sources])
        return [np.concatenate(values) for values in zip(*shares, strict=True)]

    def set_functions(self, values: Sequence[Floats]) -> None:
        """To what `read_functions` gave."""
        for (_, _, held), new in zip(self._sources, values, strict=True):
            held[...] = new

    def scalar(self) -> float:
        total, constants = np.zeros(1), self._form.constant_values()
        for integral, places in self._parts[0]:
            integral.add_to(total, constants, self.sample.weights[places])
        return float(total[0])

    def vector(self) -> Floats:
        """A linear form, tested with the basis."""
        load, constants = np.zeros(len(self.basis)), self._form.constant_values()
        for integral, places in self._parts[0]:
            integral.add_to(load, constants, self.sample.weights[places])
        products = np.zeros(self.basis.shape[1])
        self._restrict(load, products)
        return products

    def matrix(self) -> Floats:
        """The derivative, between the basis and itself."""
        assert self._derivative is not None
        constants, (pattern, places) = self._derivative.constant_values(), self._pattern
        entries = [
            (integral.tensors(constants, 2) * self.sample.weights[own, None, None]).ravel()
            for integral, own in self._parts[1]
        ]
        values = np.bincount(places, np.concatenate(entries), pattern.nnz)
        return self.basis.T @ kernels.multiply(
            (pattern.indptr, pattern.indices, values), self.basis
        )

    def contributions(self, tests: Floats | None) -> Floats:
        """[entity, test]: each entity's unweighted part, for test functions given like `basis`."""
        found = np.zeros((len(self), 1 if tests is None else tests.shape[1]))
        constants = self._form.constant_values()
        for integral, places in self._parts[0]:
            if tests is None:
                found[places, 0] = integral.tensors(constants, 0)
                continue
            dofs = unrolled(integral.rows, self._block)
            starts = np.arange(len(dofs) + 1, dtype=np.int32) * dofs.shape[1]
            arrays = starts, dofs.ravel(), integral.tensors(constants, 1).ravel()
            found[places] = kernels.multiply(arrays, tests)
        return found

    @cached_property
    def _pattern(self) -> tuple[Any, Indices]:
        size, keys = len(self.basis), []
        for integral, _ in self._parts[1]:
            dofs = unrolled(integral.rows, self._block).astype(np.int64)
            keys.append((dofs[:, :, None] * size + dofs[:, None, :]).ravel())
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        starts = offsets_of(np.bincount(distinct // size, minlength=size)).astype(np.int32)
        arrays = np.ones(len(distinct)), (distinct % size).astype(np.int32), starts
        return sp.csr_array(arrays, shape=(size, size)), places


def basis_at(V: fem.FunctionSpace, dofs: Indices, rows: Rows) -> Floats:
    """[dof, field] at sorted global dofs, on every rank. Collective."""
    first, last = np.multiply(V.dofmap.index_map.local_range, V.dofmap.index_map_bs)
    own = rows(dofs[(dofs >= first) & (dofs < last)] - first).T
    return np.ascontiguousarray(np.concatenate(V.mesh.comm.allgather(own)))


@dataclass(frozen=True)
class _Part:
    """The sampled entities of one integral, from all ranks."""

    integral: Integral  # of this rank, for its kernel and its offsets
    places: Indices  # in the sample
    nodes: Indices  # [entity, node]: the global nodes of the states
    sides: Indices | None
    inputs: list[Floats | int]  # values [entity, value], or the number of a state
    chosen: Indices  # this rank's entities of the integral

    def sources(self) -> list[tuple[Input, Indices, Floats]]:
        """For each Function that is no state: where it is read, and the values that are held."""
        return [
            (given, self.chosen, held)
            for given, held in zip(self.integral.inputs, self.inputs, strict=True)
            if given.function is not None and not isinstance(held, int)
        ]

    def local(self, nodes: Indices, states: Floats) -> tuple[Integral, Indices]:
        indices = nodes.searchsorted(self.nodes).astype(np.int32)
        each = np.arange(len(indices), dtype=np.int32)[:, None]
        inputs = tuple(
            replace(given, values=states[source], indices=indices)
            if isinstance(source, int)
            else Input(source, each, source.shape[1], given.offset)
            for given, source in zip(self.integral.inputs, self.inputs, strict=True)
        )
        rows = indices if self.integral.is_tested else np.zeros((len(indices), 1), np.int32)
        return replace(self.integral, inputs=inputs, sides=self.sides, rows=rows), self.places


def _gathered(form: CompiledForm, sample: Sample, states: Sequence[fem.Function]) -> list[_Part]:
    comm, dofmap = form.form.mesh.comm, states[0].function_space.dofmap

    def of_all(own: Any) -> Any:
        return np.ascontiguousarray(np.concatenate(comm.allgather(own)))

    parts = []
    for integral, names in zip(form.refreshed(), entity_names(form), strict=True):
        chosen = np.flatnonzero(np.isin(names, sample.names))
        cells = integral.entities[chosen, ::2]
        local = dofmap.list[cells].reshape(len(cells), cells.shape[1] * dofmap.list.shape[1])
        nodes = dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape)
        inputs: list[Floats | int] = []
        for given in integral.inputs:
            state = next((n for n, each in enumerate(states) if each is given.function), None)
            inputs.append(of_all(given.at(chosen)) if state is None else state)
        sides = None if integral.sides is None else of_all(integral.sides[chosen])
        places = sample.names.searchsorted(of_all(names[chosen]))
        parts.append(_Part(integral, places, of_all(nodes), sides, inputs, chosen))
    return parts
