"""A problem's forms and loading on the fine grid: its residual and its Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats, Mask, Sparse
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.compiler import compiled_form
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import fail_together, summed
from cem_dolfinx.solve.loading import LinearModel, Loading
from cem_dolfinx.solve.nodal_laws import AppliedLaws, NodalLaws
from cem_dolfinx.solve.spaces.fine import RepeatedAssembly, assembled_matrix, at_vertices
from cem_dolfinx.solve.steps.stages import as_stage, require_backward_euler


class Equation:
    """F(u; v) - columns @ amplitudes = 0. Arrays are owned values, and all is collective."""

    def __init__(
        self,
        F: ufl.Form | None,
        u: fem.Function,
        J: ufl.Form | None,
        compiler: dict[str, Any],
        *,
        previous: Sequence[fem.Function] = (),
        step_sizes: Sequence[fem.Constant] = (),
        loading: Loading | None = None,
        linear: LinearModel | None = None,
        nodal_laws: NodalLaws | None = None,
        staged: bool = False,
    ) -> None:
        """A `staged` equation can start from beyond the last state: see `time/schemes.py`."""
        V = u.function_space
        self.u, self.comm, self.compiler = u, V.mesh.comm, compiler
        self.size: int = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self.previous, self.step_sizes, self.linear = previous, step_sizes, linear
        self.has_loading = loading is not None
        # Then the residual is storage / dt + flow, and only the loading's controls change the data.
        self.is_in_rates = self.has_loading and linear is None
        self.loading = loading or Loading(sp.csc_array((self.size, 0)))
        with fail_together(self.comm):
            if (self.size,) * 2 != (self.loading.columns.shape[0], self.loading.shapes.shape[0]):
                raise InputError("loading: its columns and shapes need a row for each owned dof")
        self.has_form, self.is_staged = F is not None, staged
        self._kept: dict[str, object] = {}
        self.carry: fem.Constant | None = None
        self._F, self._J = F, J
        self.source = F if nodal_laws is None else nodal_laws.form  # what is assembled
        laws = list(nodal_laws.laws) if nodal_laws else []
        if F is not None:
            _check_forms(F, u, J)
        if F is not None and staged:
            if loading is None:
                require_backward_euler(F, u, previous[0], step_sizes[0], compiler)
            self.carry, self.previous = fem.Constant(V.mesh, 0.0), [*previous, fem.Function(V)]
            earlier = {previous[0]: self.previous[1]}
            for state, target, law in list(laws):
                if state is previous[0]:
                    earlier[target] = fem.Function(target.function_space)
                    laws.append((self.previous[1], earlier[target], law))
            self._F, self.source = (as_stage(G, earlier, self.carry) for G in (F, self.source))
        self._has_laws, self.laws = nodal_laws is not None, AppliedLaws(laws)
        if F is not None:
            self._residual = CompiledForm(self.source, compiler)
            if linear is None:  # it is certain to be needed, so a solve does not wait for it
                _ = self._assembler

    @cached_property
    def form(self) -> CompiledForm | None:
        """F itself, which needs no nodal laws."""
        if not self.has_form:
            return None
        return CompiledForm(self._F, self.compiler) if self._has_laws else self._residual

    @property
    def functions_like_u(self) -> list[fem.Function]:
        """The form's other functions in the space of u, which may hold earlier solutions."""
        functions = self._residual.functions if self.has_form else []
        return [
            f for f in functions if f is not self.u and f.function_space == self.u.function_space
        ]

    def given_constants(self) -> Floats:
        """The values of the form's Constants, but for those that the time loop sets."""
        own = *self.step_sizes, self.carry
        given = [c for c in self._residual.constants if not any(c is each for each in own)]
        return np.concatenate([[], *(constant.value.ravel() for constant in given)])

    def functionals(self, outputs: Mapping[str, ufl.Form]) -> dict[str, CompiledForm]:
        for name, form in outputs.items():
            if not isinstance(form, ufl.Form) or form.arguments():
                raise InputError(f"outputs: {name!r} must be a form with no test or trial function")
        return {name: CompiledForm(form, self.compiler) for name, form in outputs.items()}

    @cached_property
    def derivative(self) -> CompiledForm:
        """That of F itself, whatever Jacobian the user gave."""
        return CompiledForm(ufl.derivative(self._F, self.u), self.compiler)

    def set_past(
        self, fields: Sequence[Floats], durations: Sequence[float], carry: float = 0.0
    ) -> None:
        """The accepted states and the steps' sizes, the newest first."""
        for function, field in zip(self.previous, fields, strict=False):
            assign(function, field)
        for constant, duration in zip(self.step_sizes, durations, strict=False):
            constant.value = duration
        if self.carry is not None:
            self.carry.value = carry

    def readings(self, field: Floats) -> Floats:
        columns = self.loading.columns
        if not columns.shape[1]:
            return np.empty(0)
        values = self.transformed(field[columns.indices]) * columns.data
        return summed(self.comm, np.bincount(self._column_of_entry, values, columns.shape[1]))

    def readings_transposed(self, field: Floats, weights: Floats) -> Floats:
        """The derivative of the weighted readings by the field."""
        load: Floats = self.loading.columns @ weights
        return load * self.linear.slope(field) if self.linear and self.linear.slope else load

    def kept[T](self, name: str, make: Callable[["Equation"], T]) -> T:
        """What is made of this equation once, for all its runs."""
        if name not in self._kept:
            self._kept[name] = make(self)
        return cast(T, self._kept[name])

    def transformed(self, values: Floats) -> Floats:
        linear = self.linear
        return values if linear is None or linear.transform is None else linear.transform(values)

    def norms(self, field: Floats) -> Floats:
        """The Euclidean one of each part of a mixed space, since each has its own units."""
        V = self.u.function_space
        parts = [self._dofs_of(n) for n in range(V.num_sub_spaces * V.ufl_element().is_mixed)]
        pieces = [field[dofs] for dofs in parts] or [field]
        return np.sqrt(summed(self.comm, [piece @ piece for piece in pieces]))

    def move_to(self, field: Floats) -> None:
        """Make the forms read this state."""
        assign(self.u, field)
        self.laws.refresh()

    def residual(self, field: Floats, amplitudes: Floats) -> Floats:
        self.move_to(field)
        residual = self._residual.assemble_vector()
        if len(amplitudes):
            residual -= self.loading.columns @ amplitudes
        return residual

    def residual_at(self, field: Floats, offsets: Mapping[fem.Function, Floats]) -> Floats:
        """The residual with offsets added to some functions, which are then as they were."""
        saved = {function: function.x.array.copy() for function in (self.u, *offsets)}
        regime = self.loading.regime
        try:
            for function, offset in offsets.items():
                assign(function, saved[function][: self.size] + offset)
            with np.errstate(all="ignore"):
                return self.residual(field, self.loading.amplitudes(self.readings(field)))
        finally:
            self.loading.regime = regime
            for function, values in saved.items():
                function.x.array[:] = values

    @property
    def columns(self) -> Sparse:
        """Those on which `slopes` act."""
        return self.loading.columns

    def slopes(self, field: Floats, *, exact: bool = False) -> tuple[Floats, Sparse, Sparse]:
        slopes = self.loading.slopes if exact else self.loading.safe_slopes
        return slopes(self.readings(field))

    def jacobian(self, field: Floats, lumped: bool, *, exact: bool = False) -> MeshOperator:
        """Unless it must be `exact`, it has the loading's `safe_slopes`."""
        self.move_to(field)
        assembler = self._exact_assembler if exact and self._J is not None else self._assembler
        matrix = assembled_matrix(self._lumped_jacobian) if lumped else assembler.assembled()
        columns = self.loading.columns
        diagonal, left, right = self.slopes(field, exact=exact)
        if diagonal.any():
            vector = matrix.createVecLeft()
            vector.array_w[:] = columns.multiply(columns) @ diagonal
            matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
            vector.destroy()
        read = columns
        if self.linear is not None and self.linear.slope is not None:
            read = columns * self.linear.slope(field)[:, None]
        operator = MeshOperator(matrix, sp.csc_array(columns @ left), sp.csc_array(read @ right))
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise SolverError("the Jacobian is not finite")
        return operator

    def _dofs_of(self, part: int) -> Mask:
        found = np.zeros(len(self.u.x.array), dtype=bool)
        found[self.u.function_space.sub(part).dofmap.list] = True
        return found[: self.size]

    @cached_property
    def _assembler(self) -> RepeatedAssembly:
        return RepeatedAssembly(compiled_form(self._jacobian, **self.compiler))

    @cached_property
    def _exact_assembler(self) -> RepeatedAssembly:
        """Whatever Jacobian the user gave."""
        return RepeatedAssembly(compiled_form(ufl.derivative(self.source, self.u), **self.compiler))

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return ufl.derivative(self.source, self.u) if self._J is None else self._J

    @cached_property
    def _lumped_jacobian(self) -> fem.Form:
        return compiled_form(at_vertices(self._jacobian), **self.compiler)

    @cached_property
    def _column_of_entry(self) -> Any:
        columns = self.loading.columns
        return np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))


def _check_forms(F: ufl.Form, u: fem.Function, J: ufl.Form | None) -> None:
    if not isinstance(F, ufl.Form) or len(F.arguments()) != 1:
        raise InputError("F: expected a form with a test function and no trial function")
    if F.arguments()[0].ufl_function_space() != u.function_space:
        raise InputError("u and the test function of F must be in the function space of `space`")
    if u not in F.coefficients():
        raise InputError("F does not depend on u")
    if isinstance(J, fem.Form):
        return
    spaces = [a.ufl_function_space() for a in J.arguments()] if isinstance(J, ufl.Form) else []
    if J is not None and spaces != [u.function_space] * 2:
        raise InputError("J: expected a bilinear form with both arguments in the space of u")
