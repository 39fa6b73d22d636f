"""The whole function space, in place of a multiscale one."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from cem_dolfinx.compiler import require_toolchain
from cem_dolfinx.parallel import keep_petsc_communicator


class FineGrid:
    """Give this to a problem in place of a `MultiscaleSpace`, for the fine-grid solution.

    The linear solver is CG or GMRES with a multigrid hierarchy that is kept from solve to solve,
    or a direct one where that fails.
    """

    def __init__(
        self,
        function_space: fem.FunctionSpace,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        energy: ufl.Form | None = None,
        reaction: ufl.Form | None = None,
        mass: ufl.Form | None = None,
        lumped: bool = False,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """
        Args:
            function_space: That of the unknown.
            bcs: The Dirichlet conditions.
            energy: As for `MultiscaleSpace`. With it, solves converge in the energy norm too.
                A `LinearModel` needs it, and `mass`.
            reaction: As for `MultiscaleSpace`.
            mass: As for `MultiscaleSpace`.
            lumped: For diffusion with first-order elements on boxes. Where cells are flat, build
                the hierarchy with quadrature at the vertices, which gives an M-matrix.
            form_compiler_options: For `dolfinx.fem.form`.
            jit_options: For `dolfinx.fem.form`.
        """
        require_toolchain(function_space.mesh.comm)
        keep_petsc_communicator(function_space.mesh)
        self.function_space, self.bcs, self.lumped = function_space, tuple(bcs), lumped
        given = {"energy": energy, "reaction": reaction, "mass": mass}
        self.forms = {name: form for name, form in given.items() if form is not None}
        self.compiler: dict[str, Any] = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": dict(jit_options or {}),
        }
