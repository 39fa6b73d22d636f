"""What to tell the user of a solution that is poor, or of a problem that has none."""

from mpi4py import MPI

import numpy as np

from cem_dolfinx.accuracy.estimate import POOR
from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.assembled import MeshOperator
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


def refuse_if_unbalanced(
    setup: Setup,
    guess: Floats,
    solution: Floats | None = None,
    jacobian: MeshOperator | None = None,
) -> bool:
    """Raise if the equations of a component add up to one that no field can meet. Collective.

    Return whether any component is closed: no field changes the sum of its equations. Any
    `jacobian` of the form may show that none is, and spare an assembly.
    """
    equation, components = setup.equation, component_of_dofs(setup.space.function_space)
    if jacobian is not None and not _closed_components(setup, guess, jacobian):
        return False
    closed = _closed_components(setup, guess)
    if closed and solution is not None:
        closed &= _closed_components(setup, solution)
    for component in sorted(closed):
        residual = equation.residual_at(guess, {})[components == component]
        net, gross = summed(equation.comm, [residual.sum(), np.abs(residual).sum()])
        if abs(net) > 1e-6 * gross:
            raise SolverError(
                f"the problem has no solution: the domain is closed, and its loads add up to "
                f"{-net:.3g}, not to zero. Balance them, or add a Dirichlet condition or a "
                "reaction term."
            ) from None
    return bool(closed)


def _closed_components(setup: Setup, field: Floats, given: MeshOperator | None = None) -> set[int]:
    comm, V = setup.equation.comm, setup.space.function_space
    components, fixed = component_of_dofs(V), fixed_dofs(V, setup.bcs)
    present, held = (
        comm.allreduce(set(np.unique(each).tolist()), MPI.BOR)
        for each in (components, components[fixed])
    )
    if not present - held:
        return set()
    try:
        operator = given or setup.equation.jacobian(field, lumped=False)
    except SolverError:
        return set()
    closed, diagonal = set(), np.abs(operator.diagonal())
    ones, sums = operator.matrix.createVecs()
    for component in sorted(present - held):
        ones.array_w[:] = components == component
        operator.matrix.multTranspose(ones, sums)
        responds = np.any(np.abs(sums.array_r) > 1e-12 * diagonal) or operator.left.shape[1]
        if not comm.allreduce(int(responds)):
            closed.add(component)
    for item in (ones, sums) if given else (ones, sums, operator):
        item.destroy()
    return closed
