"""A user's `petsc_options`: which of them a problem takes, and where they go."""

from collections.abc import Mapping
from typing import Any

from cem_dolfinx.errors import InputError

_SNES = {
    *("snes_" + name for name in ("rtol", "atol", "stol", "max_it", "max_funcs", "view")),
    *("snes_" + name for name in ("converged_reason", "error_if_not_converged")),
}
_SNES_FAMILIES = ("snes_monitor", "snes_linesearch_")
_NEWTON = ("snes_type", "newtonls")
_LINEAR_FAMILIES = ("ksp_", "pc_", "mg_", "mat_", "sub_")
# A direct coarse solve is what these ask for, or it does better than they ask.
_MET_BY_A_DIRECT_SOLVE = {
    *("ksp_" + name for name in ("rtol", "atol", "max_it", "error_if_not_converged")),
    "pc_factor_mat_solver_type",
}
_DIRECT_VALUES = {"ksp_type": ("preonly", "none"), "pc_type": ("lu", "cholesky")}


def split_options(
    options: Mapping[str, Any] | None, *, multiscale: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the SNES, and those of the fine grid's KSP. Any other is refused by name."""
    snes, linear = {}, {}
    for given, value in (options or {}).items():
        name = given.lstrip("-")
        if name in _SNES or name.startswith(_SNES_FAMILIES) or (name, value) == _NEWTON:
            snes[name] = value
        elif not name.startswith(_LINEAR_FAMILIES):
            raise InputError(
                f"petsc_options: {name} = {value} is not supported. The solver is SNES's newtonls, "
                "and takes its tolerances, monitors and line search."
            )
        elif not multiscale:
            linear[name] = value
        elif name not in _MET_BY_A_DIRECT_SOLVE and value not in _DIRECT_VALUES.get(name, ()):
            raise InputError(
                f"petsc_options: {name} = {value} is not supported, because the coarse system is "
                "solved directly. Leave it out, or use ksp_type = preonly and pc_type = lu."
            )
    snes.pop("snes_error_if_not_converged", None)  # a failure always raises SolverError
    return snes, linear
