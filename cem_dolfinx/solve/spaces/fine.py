"""The fine grid as a trial space. It is the reference, and the rival in benchmarks."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.compiler import compiled_form
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import anywhere, destroy_with, summed
from cem_dolfinx.solve.fine_grid import FineGrid
from cem_dolfinx.solve.loading import Loading
from cem_dolfinx.solve.spaces.multigrid import (
    SMALL,
    IterativeOperator,
    KeptPreconditioner,
    is_near_an_m_matrix,
)
from cem_dolfinx.solve.spaces.trial import Assembler, LinearOperator, Tracked

_HIERARCHY_RANGE = 4.0  # a hierarchy serves step sizes within this factor of its own
_HARMLESS_CANCELLATION = 1e7  # the terms of an energy over their sum
_SAME_STATE, _STATE_USES = 0.2, 8  # how near and how often a state stands for later ones
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class FineSpace:
    """Coordinates are the owned dof values."""

    is_direct, version = False, 0

    def __init__(
        self, grid: FineGrid, fixed: Mask, prefix: str, options: Mapping[str, Any], *, linear: bool
    ) -> None:
        """`options` are those of the KSP. `linear` says that the grid's forms make the operator."""
        V = grid.function_space
        self._grid, self._comm, self.unknowns = grid, V.mesh.comm, ~fixed
        wanted = grid.forms if linear else grid.forms.keys() & {"energy"}
        self._matrices = {name: self._assembled(grid.forms[name]) for name in wanted}
        size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs
        is_plain = V.ufl_element().reference_value_shape == () and not V.ufl_element().is_mixed
        direct = not grid.lumped and not linear and (size <= SMALL or not is_plain)
        is_even = V.mesh.topology.dim > 1 and "energy" in wanted
        lumped = grid.lumped and not (is_even and is_near_an_m_matrix(self._matrices["energy"]))
        self._preconditioner = KeptPreconditioner(
            prefix, options, fixed, lumped=lumped, conservative=grid.lumped, direct=direct
        )
        self._hierarchy_for: tuple[float, Floats] | None = None
        self._last_product: tuple[Floats, Floats] | None = None
        self._earlier_state = np.zeros(len(fixed)), 0.0, 0

    def destroy(self) -> None:
        self._preconditioner.release()
        for matrix in self._matrices.values():
            matrix.destroy()

    def expand(self, x: Floats) -> Floats:
        return x.copy()

    def restrict(self, load: Floats) -> Floats:
        return load

    def closest(self, field: Floats, x: Floats) -> Floats:
        return np.where(self.unknowns, field, x)

    def constant(self) -> Floats:
        return np.ones(len(self.unknowns))

    def track(self, loads: Sparse) -> Tracked:
        return lambda: loads

    def inner(self, first: Floats | Sparse, second: Floats) -> Floats:
        return summed(self._comm, first.T @ second)

    def anywhere(self, flag: object) -> bool:
        return anywhere(self._comm, flag)

    def own(self, x: Floats) -> Floats:
        return x

    def whole(self, own: Floats) -> Floats:
        return own

    def stiffness(self, x: Floats) -> Floats:
        """The matrix's rows add up to rounding, which on flat cells at high contrast is a source
        as large as the true ones. There the form takes over, whose fluxes cancel exactly."""
        product = self._energy_times(x)
        energy, terms = summed(self._comm, [x @ product, x**2 @ self._energy_diagonal])
        if terms <= _HARMLESS_CANCELLATION * energy:
            reaction = self._matrices.get("reaction")
            return product + (0.0 if reaction is None else reaction.dot(x))
        function, action = self._stiffness_action
        assign(function, x)
        return action.assemble_vector()

    def mass(self, x: Floats) -> Floats:
        return self._matrices["mass"].dot(x)

    mass_load = mass

    def energy(self, x: Floats, *, roughly: bool = False) -> float:
        if "energy" not in self._matrices:
            return 0.0
        product, size, uses = self._earlier_state
        if roughly and uses:
            overlap = abs(float(summed(self._comm, x @ product)))
            if abs(overlap - size) < _SAME_STATE * size:
                self._earlier_state = product, size, uses - 1
                return overlap**2 / size  # by Cauchy and Schwarz
        product = self._energy_times(x)
        size = abs(float(summed(self._comm, x @ product)))
        if roughly:
            self._earlier_state = product, size, _STATE_USES
        return size

    def step_operator(self, mass_factor: float, ties: Tracked | None) -> LinearOperator:
        sides = None if ties is None else ties()

        def combined(matrices: Mapping[str, MeshOperator]) -> MeshOperator:
            matrix = matrices["energy"].matrix.copy()
            for name, factor in (("reaction", 1.0), ("mass", mass_factor)):
                if name in matrices:
                    same = name == "mass" and self._mass_has_same_pattern
                    structure = PETSc.Mat.Structure.SAME_NONZERO_PATTERN if same else _SUBSET
                    matrix.axpy(factor, matrices[name].matrix, structure)
            return MeshOperator(matrix, sides, sides)

        operator = combined(self._matrices)
        tied = np.asarray(abs(operator.left).sum(axis=1))
        if self._hierarchy_for is not None:
            low, high = sorted((mass_factor, self._hierarchy_for[0]))
            differs = self._comm.allreduce(int(not np.array_equal(tied, self._hierarchy_for[1])))
            if differs or high > _HIERARCHY_RANGE * low:
                self._hierarchy_for = None
        if self._hierarchy_for is None:
            self._hierarchy_for, self._preconditioner.is_stale = (mass_factor, tied), True
        return IterativeOperator(
            operator, lambda: combined(self._lumped), self._preconditioner, definite=True
        )

    def jacobian(self, assemble: Assembler) -> LinearOperator:
        return IterativeOperator(
            assemble(False), lambda: assemble(True), self._preconditioner, definite=False
        )

    def factors(self, function: Callable[[Floats], Floats], field: Floats) -> Floats:
        return function(field)

    def _energy_times(self, x: Floats) -> Floats:
        if self.anywhere(self._last_product is None or np.any(x != self._last_product[0])):
            self._last_product = x.copy(), self._matrices["energy"].dot(x)
        assert self._last_product is not None
        return self._last_product[1]

    @cached_property
    def _energy_diagonal(self) -> Floats:
        return self._matrices["energy"].diagonal()

    @cached_property
    def _mass_has_same_pattern(self) -> bool:
        energy, mass = (self._matrices[name].matrix.getInfo() for name in ("energy", "mass"))
        return bool(energy["nz_used"] == mass["nz_used"])

    @cached_property
    def _lumped(self) -> dict[str, MeshOperator]:
        return {name: self._assembled(at_vertices(form)) for name, form in self._grid.forms.items()}

    @cached_property
    def _stiffness_action(self) -> tuple[fem.Function, CompiledForm]:
        forms, function = self._grid.forms, fem.Function(self._grid.function_space)
        stiffness = forms["energy"] + forms["reaction"] if "reaction" in forms else forms["energy"]
        return function, CompiledForm(ufl.action(stiffness, function), self._grid.compiler)

    def _assembled(self, form: ufl.Form) -> MeshOperator:
        return MeshOperator(assembled_matrix(compiled_form(form, **self._grid.compiler)))


class FineBoundary:
    def __init__(
        self, fixed: Mask, bcs: Sequence[fem.DirichletBC], u: fem.Function, loading: Loading | None
    ) -> None:
        self._fixed, self._bcs, self._u, self._loading = fixed, bcs, u, loading

    def imposed(self, x: Floats) -> Floats:
        if self._loading is None or not self._loading.shapes.shape[1]:
            return np.where(self._fixed, boundary_values(self._bcs, self._u)[: len(x)], x)
        return np.where(self._fixed, self._loading.shapes @ self._loading.boundary_values, x)

    def reactions(self, residual: Floats) -> Floats:
        if self._loading is None:
            return np.empty(0)
        return summed(self._u.function_space.mesh.comm, self._loading.shapes.T @ residual)


def boundary_values(bcs: Sequence[fem.DirichletBC], u: fem.Function) -> Floats:
    """An array like that of u, with the conditions' values, and zero elsewhere."""
    values = np.zeros(len(u.x.array))
    for bc in bcs:
        bc.set(values)
    return values


def assembled_matrix(form: fem.Form) -> PETSc.Mat:
    matrix = fem_petsc.assemble_matrix(form)
    matrix.assemble()
    return matrix


class RepeatedAssembly:
    """Later matrices copy the pattern of the first, which is a third of its cost. Collective."""

    def __init__(self, form: fem.Form) -> None:
        self._form = form
        self._first: PETSc.Mat | None = None

    def assembled(self) -> PETSc.Mat:
        if self._first is None:
            self._first = assembled_matrix(self._form)
            destroy_with(self, self._first)
            return self._first.copy()
        matrix = self._first.duplicate()
        fem_petsc.assemble_matrix(matrix, self._form)
        matrix.assemble()
        return matrix


def at_vertices(form: ufl.Form) -> ufl.Form:
    """The form, with the cells' vertices as its quadrature points."""
    rule = {"quadrature_rule": "GLL", "quadrature_degree": 1}
    return ufl.Form([integral.reconstruct(metadata=rule) for integral in form.integrals()])
