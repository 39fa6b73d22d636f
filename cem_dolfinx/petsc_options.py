"""PETSc options that belong to one solver."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

TUNED_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_coarse_eq_limit": 200,
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
# At high contrast the short estimate of the spectrum can be too low, and the cycle indefinite.
STEADY_GAMG = TUNED_GAMG | {"pc_gamg_esteig_ksp_max_it": 25}
# Aggregates follow the thin axis of flat cells, and smoothing them would fill the coarse levels.
M_MATRIX_GAMG = TUNED_GAMG | {
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
}
_NO_SPECTRUM = 77  # the error code, on all ranks, when GAMG's estimate of a spectrum breaks down


@contextmanager
def default_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Set options for the length of the block. Those from the command line take precedence."""
    database = PETSc.Options(prefix)
    added = [name for name in options if not database.hasName(name)]
    for name in added:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def set_up_solver(solver: PETSc.KSP | PETSc.PC, prefix: str, options: Mapping[str, Any]) -> bool:
    """Set up a solver that has its matrix, with these defaults. Collective.

    Gives `False` if the matrix defeats it, as a nearly singular one can.
    """
    preconditioner = solver if isinstance(solver, PETSc.PC) else solver.getPC()
    vectors = solver.getOperators()[0].createVecs()
    solver.setOptionsPrefix(prefix)
    try:
        with default_options(prefix, options):
            solver.setFromOptions()
            solver.setUp()
            preconditioner.apply(*vectors)  # block solvers read their options only now
    except PETSc.Error as error:
        if error.ierr != _NO_SPECTRUM:
            raise
        return False
    finally:
        for vector in vectors:
            vector.destroy()
    return True
