"""A problem's forms and loading on the fine grid: its residual and its Jacobian."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from petsc4py import PETSc

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.assembled import MeshOperator
from cem_dolfinx.compiler import compiled_form
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import fail_together, summed
from cem_dolfinx.solve.loading import LinearModel, Loading
from cem_dolfinx.solve.spaces.fine import RepeatedAssembly, assembled_matrix, at_vertices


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
    ) -> None:
        V = u.function_space
        self.u, self.comm, self.compiler = u, V.mesh.comm, compiler
        self.size: int = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
        self.previous, self.step_sizes, self.linear = previous, step_sizes, linear
        self.has_loading = loading is not None
        self.loading = loading or Loading(sp.csc_array((self.size, 0)))
        with fail_together(self.comm):
            if (self.size,) * 2 != (self.loading.columns.shape[0], self.loading.shapes.shape[0]):
                raise InputError("loading: its columns and shapes need a row for each owned dof")
        self._F, self._J = F, J
        self.form = None
        if F is not None:
            _check_forms(F, u, J)
            self.form = CompiledForm(F, compiler)
            if linear is None:  # it is certain to be needed, so a solve does not wait for it
                _ = self._assembler

    @property
    def functions_like_u(self) -> list[fem.Function]:
        """The form's other functions in the space of u, which may hold earlier solutions."""
        functions = self.form.functions if self.form else []
        return [
            f for f in functions if f is not self.u and f.function_space == self.u.function_space
        ]

    def functionals(self, outputs: Mapping[str, ufl.Form]) -> dict[str, CompiledForm]:
        for name, form in outputs.items():
            if not isinstance(form, ufl.Form) or form.arguments():
                raise InputError(f"outputs: {name!r} must be a form with no test or trial function")
        return {name: CompiledForm(form, self.compiler) for name, form in outputs.items()}

    @cached_property
    def derivative(self) -> CompiledForm:
        """That of F itself, whatever Jacobian the user gave."""
        return CompiledForm(ufl.derivative(self._F, self.u), self.compiler)

    def set_past(self, fields: Sequence[Floats], durations: Sequence[float]) -> None:
        """The accepted states and the steps' sizes, the newest first."""
        for function, field in zip(self.previous, fields, strict=False):
            assign(function, field)
        for constant, duration in zip(self.step_sizes, durations, strict=False):
            constant.value = duration

    def readings(self, field: Floats) -> Floats:
        columns = self.loading.columns
        if not columns.shape[1]:
            return np.empty(0)
        values = self.transformed(field[columns.indices]) * columns.data
        return summed(self.comm, np.bincount(self._column_of_entry, values, columns.shape[1]))

    def transformed(self, values: Floats) -> Floats:
        linear = self.linear
        return values if linear is None or linear.transform is None else linear.transform(values)

    def residual(self, field: Floats, amplitudes: Floats) -> Floats:
        assert self.form is not None
        assign(self.u, field)
        residual = self.form.assemble_vector()
        if len(amplitudes):
            residual -= self.loading.columns @ amplitudes
        return residual

    def residual_at(self, field: Floats, offsets: Mapping[fem.Function, Floats]) -> Floats:
        """The residual with offsets added to some functions, which are then as they were."""
        saved = {function: function.x.array.copy() for function in (self.u, *offsets)}
        regime = self.loading.regime.copy()
        try:
            for function, offset in offsets.items():
                assign(function, saved[function][: self.size] + offset)
            with np.errstate(all="ignore"):
                return self.residual(field, self.loading.amplitudes(self.readings(field)))
        finally:
            self.loading.regime = regime
            for function, values in saved.items():
                function.x.array[:] = values

    def jacobian(self, field: Floats, lumped: bool, *, exact: bool = False) -> MeshOperator:
        """Unless it must be `exact`, it has the loading's `safe_slopes`."""
        assign(self.u, field)
        matrix = assembled_matrix(self._lumped_jacobian) if lumped else self._assembler.assembled()
        columns = self.loading.columns
        slopes = self.loading.slopes if exact else self.loading.safe_slopes
        diagonal, left, right = slopes(self.readings(field))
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

    @cached_property
    def _assembler(self) -> RepeatedAssembly:
        return RepeatedAssembly(compiled_form(self._jacobian, **self.compiler))

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return ufl.derivative(self._F, self.u) if self._J is None else self._J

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
