"""Dirichlet data in a multiscale space: lifts, which alone are not zero on the boundary."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.parallel import norm, summed
from cem_dolfinx.solve.loading import Loading
from cem_dolfinx.solve.spaces.fine import boundary_values

_LIFT = "problem lift"
_MOST_LIFTS = 8
_KNOWN_BOUNDARY = 1e-10  # boundary values this close to earlier ones need no new lift


def is_lift(group: AddedFunctions) -> bool:
    return group.key == _LIFT


class ShapeLifts:
    """One lift for each shape of a loading, so that new values touch no fine-grid vector."""

    def __init__(self, loading: Loading, span: slice) -> None:
        self._loading, self._span = loading, span

    def imposed(self, x: Floats) -> Floats:
        x = x.copy()
        x[self._span].T[...] = self._loading.boundary_values
        return x

    def reactions(self, residual: Floats) -> Floats:
        return residual[self._span]


class ValueLifts:
    """Boundary values that earlier lifts cannot make get a lift of their own. Collective."""

    def __init__(self, offline: Offline, bcs: Sequence[fem.DirichletBC], u: fem.Function) -> None:
        self._offline, self._bcs, self._u = offline, bcs, u

    def imposed(self, x: Floats) -> Floats:
        galerkin = self._offline.galerkin
        layout, x = galerkin.layout, x.copy()
        values = boundary_values(self._bcs, self._u)[: layout.owned_size]
        for _ in range(2):
            rest = layout.to_blocks(values) * layout.fixed
            size = norm(layout.comm, rest)
            pairs = zip(galerkin.groups, galerkin.parts[1:], strict=True)
            lifts = [part for group, part in pairs if group.key == _LIFT]
            for lift, span in lifts:  # they are orthonormal on the boundary
                x[span] = summed(layout.comm, lift.tested(rest * layout.fixed))
                lift.add_to(rest, -x[span])
            rest *= layout.fixed
            left = norm(layout.comm, rest)
            if left <= _KNOWN_BOUNDARY * size:
                return x
            if len(lifts) < _MOST_LIFTS:
                break
            x = x[galerkin.remove(is_lift)]
        extended = self._offline.correctors().extend(rest[:, None] / left)
        functions = BlockFunctions.from_fields(layout, extended)
        galerkin.add([AddedFunctions(_LIFT, functions, prescribed=True)])
        return np.append(x, left)

    def reactions(self, residual: Floats) -> Floats:
        return residual[:0]
