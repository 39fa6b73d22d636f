"""The Jacobian that Newton's method keeps from solve to solve."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Sparse
from cem_dolfinx.parallel import summed
from cem_dolfinx.solve.spaces.coarse import CoarseSpace, ProjectedJacobian
from cem_dolfinx.solve.spaces.trial import LinearOperator, Tracked
from cem_dolfinx.solve.steps.stepper import Discrete

_SAME_STEP = 1.5  # a Jacobian serves step sizes within this factor
_LONGER_STEP = 2.2  # beyond this, so much mass is taken off that its misfit could outweigh the rest
_MOST_NODES = 200  # of wells: the term of low rank for more costs as much as a projection


class KeptJacobian:
    """Everything here is collective."""

    def __init__(self, discrete: Discrete) -> None:
        self._equation, self._trial = discrete.equation, discrete.trial
        self.operator: LinearOperator | None = None
        self._duration: float | None = None
        self._regime = b""
        # Of the one that was projected, if it can be adapted: duration, slopes, storage over mass.
        self._origin: tuple[float, Floats, float] | None = None

    def serves(self, duration: float | None) -> bool:
        ratio = duration / self._duration if duration and self._duration else 1.0
        is_alike = self._regime == self._equation.loading.regime.tobytes()
        return self.operator is not None and is_alike and 1 / _SAME_STEP < ratio < _SAME_STEP

    def at(self, field: Floats, duration: float | None) -> LinearOperator:
        """One that serves the present controls and this step size."""
        if not (self.serves(duration) or self._adapt(field, duration)):
            self.renew(field, duration)
        assert self.operator is not None
        return self.operator

    def renew(self, field: Floats, duration: float | None) -> None:
        self.drop()
        equation, trial = self._equation, self._trial
        self._keep(trial.jacobian(partial(equation.jacobian, field)), duration)
        if not (isinstance(trial, CoarseSpace) and equation.is_in_rates and duration):
            return
        assert isinstance(self.operator, ProjectedJacobian)
        diagonal, matrix = equation.slopes(field)[0], self.operator.operator.matrix
        if trial.total_mass and np.count_nonzero(diagonal) <= _MOST_NODES:
            # What flows between the dofs cancels in the sum of the entries.
            total = summed(equation.comm, matrix.getValuesCSR()[2].sum()) - diagonal.sum()
            self._origin = duration, diagonal, max(float(total) * duration / trial.total_mass, 0.0)

    def drop(self) -> None:
        if isinstance(self.operator, ProjectedJacobian):
            self.operator.destroy()
        self.operator = self._origin = None

    def _keep(self, operator: LinearOperator, duration: float | None) -> None:
        self.operator, self._duration = operator, duration
        self._regime = self._equation.loading.regime.tobytes()

    def _adapt(self, field: Floats, duration: float | None) -> bool:
        if self._origin is None or not duration or duration > _LONGER_STEP * self._origin[0]:
            return False
        assert isinstance(self.operator, ProjectedJacobian)
        first, old, capacity = self._origin
        diagonal, left, right = self._equation.slopes(field)
        nodes = np.flatnonzero(diagonal != old)
        if len(nodes) > _MOST_NODES:
            return False
        picked = sp.eye_array(len(old), format="csc")[:, nodes]
        sides = _balanced(
            sp.hstack([left, picked * (old - diagonal)[nodes]]), sp.hstack([right, picked])
        )
        tracked = (
            partial(_times, self._columns, side) if side.shape[1] else None for side in sides
        )
        assemble = partial(self._equation.jacobian, field)
        mass_change = capacity * (1 / duration - 1 / first)
        self._keep(self.operator.adapted(assemble, mass_change, *tracked), duration)
        return True

    @cached_property
    def _columns(self) -> Tracked:
        return self._trial.track(self._equation.columns)


def _balanced(left: Sparse, right: Sparse) -> tuple[Sparse, Sparse]:
    """The same left right^T, with each pair of columns alike in size. Their units would else make
    the Woodbury identity's small matrix seem singular."""
    first, second = (np.asarray(abs(side).sum(axis=0)) for side in (left, right))
    scale = np.sqrt(np.divide(first, second, where=first * second > 0, out=np.ones(len(first))))
    return left * (1 / scale), right * scale


def _times(columns: Tracked, side: Sparse) -> Floats:
    return np.asarray(columns() @ side)
