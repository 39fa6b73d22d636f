"""A gradient by the Functions and Constants that give Dirichlet values."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.dolfinx_private import wrapped
from cem_dolfinx.parallel import before, summed
from cem_dolfinx.solve.adjoint.derivatives import Parameter, owned_size, values_of
from cem_dolfinx.solve.spaces.fine import boundary_values

_LIFTS_AT_ONCE = 32  # bounds their memory


def gives_values(parameter: Parameter, bcs: Sequence[fem.DirichletBC]) -> bool:
    return any(wrapped(bc.g) is wrapped(parameter) for bc in bcs)


def by_boundary_values(
    parameter: Parameter,
    bcs: Sequence[fem.DirichletBC],
    u: fem.Function,
    residual: Floats,
    offline: Offline | None,
) -> Floats:
    """As `Derivatives.by`, given what the adjoint leaves of the derivative by u. Collective.

    In a multiscale space a boundary value moves its whole lift, so each takes a patch solve.
    """
    comm, size = u.function_space.mesh.comm, owned_size(parameter)
    first = 0 if isinstance(parameter, fem.Constant) else before(comm, size)
    sources = _sources(parameter, first, bcs, u)[: len(residual)]
    used = np.unique(np.concatenate(comm.allgather(np.unique(sources[sources >= 0]))))
    if offline is None:
        places = used.searchsorted(sources[sources >= 0])
        own = np.bincount(places, residual[sources >= 0], len(used)).astype(float)
    else:
        layout, correctors, own = offline.galerkin.layout, offline.correctors(), np.zeros(len(used))
        for start in range(0, len(used), _LIFTS_AT_ONCE):
            batch = slice(start, start + _LIFTS_AT_ONCE)
            lifts = correctors.extend(layout.to_blocks(1.0 * (sources[:, None] == used[batch])))
            own[batch] = residual @ layout.field_to_mesh(lifts)
    derivative, is_own = np.zeros(size), (used >= first) & (used < first + size)
    derivative[used[is_own] - first] = summed(comm, own)[is_own]
    return derivative


def _sources(
    parameter: Parameter, first: int, bcs: Sequence[fem.DirichletBC], u: fem.Function
) -> Indices:
    """For each dof, the global number of the parameter's value that it is given; or -1."""
    values = values_of(parameter)
    saved, size = values.copy(), owned_size(parameter)
    try:
        values[...] = 0.0
        without = boundary_values(bcs, u)
        values.flat[:size] = first + 1 + np.arange(size)
        if isinstance(parameter, fem.Function):
            parameter.x.scatter_forward()
        return np.asarray(np.rint(boundary_values(bcs, u) - without) - 1, dtype=int)
    finally:
        values[...] = saved
