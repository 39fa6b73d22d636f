"""What to tell the user of a solution that is poor, or of a problem that has none."""

from mpi4py import MPI

import numpy as np

from cem_dolfinx.accuracy.estimate import POOR
from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.element import component_of_dofs
from cem_dolfinx.blocks.layout import fixed_dofs
from cem_dolfinx.errors import SolverError
from cem_dolfinx.parallel import summed, warn
from cem_dolfinx.solve.setup import Setup

ADVICE = (
    "Set a tolerance, make the space's energy, reaction and mass more like the Jacobian of F, "
    "or use more layers or smaller blocks."
)
_UNRESOLVED = 2e-5  # of the energy norm


def complaint(estimate: float, tolerance: float | None, advice: str) -> str | None:
    if estimate == np.inf:
        return (
            "the error is unknown, and may be large: the check of the solution did not converge. "
            "The Jacobian may be singular, indefinite or strongly convective. Compare with the "
            "fine grid."
        )
    if tolerance is not None and estimate > tolerance:
        return (
            f"the tolerance {tolerance:g} was not met: the estimate stopped at {estimate:.2g}. "
            "Use more layers or modes, a larger tolerance, or the fine solver."
        )
    if estimate > max(POOR, tolerance or 0.0):
        return f"the estimated energy error is {estimate:.2g}. {advice}"
    return None


def warn_of_rounding(comm: MPI.Comm, unresolved: float) -> bool:
    if unresolved > _UNRESOLVED:
        warn(
            comm,
            f"rounding leaves an energy error of about {unresolved:.1g} in the fine solution. "
            "Lower the contrast, or the cells' aspect ratio.",
        )
    return unresolved > _UNRESOLVED


def refuse_if_unbalanced(setup: Setup, field: Floats) -> None:
    """Raise if the equations of a component add up to one that no field can meet. Collective."""
    equation, V = setup.equation, setup.space.function_space
    try:
        operator = equation.jacobian(field, lumped=False)
    except SolverError:
        return
    residual, diagonal = equation.residual_at(field, {}), np.abs(operator.diagonal())
    components, fixed = component_of_dofs(V), fixed_dofs(V, setup.bcs)
    ones, sums = operator.matrix.createVecs()
    for component in range(max(equation.comm.allgather(components.max(initial=0))) + 1):
        ones.array_w[:] = chosen = components == component
        operator.matrix.multTranspose(ones, sums)
        responds = np.any(np.abs(sums.array_r) > 1e-12 * diagonal) or fixed[chosen].any()
        local = [responds, residual[chosen].sum(), np.abs(residual[chosen]).sum()]
        any_responds, net, gross = summed(equation.comm, local)
        if not any_responds and not operator.left.shape[1] and abs(net) > 1e-6 * gross:
            raise SolverError(
                f"the problem has no solution: the domain is closed, and its loads add up to "
                f"{-net:.3g}, not to zero. Balance them, or add a Dirichlet condition or a "
                "reaction term."
            ) from None
