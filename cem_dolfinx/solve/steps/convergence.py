"""When Newton's method has converged, and when it needs a new Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_dolfinx.arrays import Floats

_ROUNDING = 1e-13  # of the field: smaller updates are noise
_UNKNOWN_RATE = 0.5
_SETTLED = 5e-4  # of the sum of the loading's rates: the error that may be left in them
_STALLS = 3  # iterations without progress, after which rounding may be the cause
_LARGEST_NOISE = 1e-4  # of the field
_DEPENDENT = 1e-9  # of its terms: the residual along functions that a coarse solve leaves out


@dataclass(frozen=True)
class Tolerances:
    """The error that Newton's method may leave, as parts of these three."""

    change: float = 1e-6  # since the start of the step
    field: float = 1e-6
    flow: float = 1e-6  # all that has flowed in and out; for the sum of the residuals

    @classmethod
    def within(cls, error: float, *, conserving: bool) -> "Tolerances":
        """For a space that leaves this relative error, in which a tighter solve would be lost."""
        return cls(0.3 * error, 0.03 * error, cls.flow if conserving else 0.03 * error)


@dataclass(frozen=True)
class Update:
    """One iteration. The norms of fields are Euclidean, and those of residuals Jacobi's."""

    size: float
    relative_energy: float  # or 0, where the linear solve is direct
    residual: float  # before the update
    imbalance: float  # the sum of that residual, over all that has flowed; or 0
    linear_rtol: float  # or 0
    change: float  # of the field, since the start of the step
    field: float
    damped: bool = False


@dataclass
class Experience:
    """What one solve tells the next."""

    rate: float | None = None  # at which the error shrank
    hidden: float | None = None  # that rate over the one which the residuals showed
    noise: float = 0.0  # the part of the field that rounding left undecided


class Convergence:
    """Two tests must both pass.

    The error that an update leaves is its size times r / (1 - r), for the rate r at which updates
    and residuals shrink. That must be below `rtol` of the step's change, and of the solution's
    energy. It does not depend on units or on the contrast, but it trusts the linear solves. So the
    true residual before that update must be below the root of `rtol` times the one that the step
    began with, and r times it below 10 `rtol`. With a loading, the mass must balance too, and
    its rates must have settled: a well in a channel turns a tiny error into a large rate.

    An iterative solve is dear. So the next residual alone may confirm an update, if the last steps
    have shown how well residuals tell the rate.
    """

    def __init__(self, tolerances: Tolerances, experience: Experience) -> None:
        self._tolerances, self._rtol, self._experience = tolerances, tolerances.change, experience
        # An old rate is trusted less and less, until it tells as little as none.
        old = experience.rate
        self.rate = None if old is None else max(old, min(1.5 * old, _UNKNOWN_RATE))
        self.hidden = None if experience.hidden is None else 1.15 * experience.hidden
        self.scale = 0.0  # the residual that the step began with
        self.rounding = 0.0  # the norm of the terms that cancel in the residual
        self.unresolved = 0.0  # the relative energy error that rounding has left
        self.excess = np.inf  # the error over its goal
        self._reach = np.inf  # the last update over that goal
        self._last: Update | None = None
        self._smallest, self._stalls = np.inf, 0
        self._rates: list[Floats] = []  # the loading's, before each update with this Jacobian

    def note_rates(self, rates: Floats) -> None:
        self._rates.append(rates)

    def linear_rtol(self, residual: float) -> float:
        """What an iterative linear solve must reach, if this update is to be the last."""
        goal = self._rtol * self.scale + _ROUNDING * self.rounding
        expected = self._reach * self._shown_rate(residual) if self._last else 0.0
        excess = max(residual / (goal or np.inf), expected * (self.hidden or 1.0))
        return float(np.clip(0.3 / (excess or 1.0), 1e-4, 0.1))

    def restart(self) -> None:
        """A new Jacobian has its own rate."""
        self._last, self.rate, self.hidden, self._rates = None, None, None, []

    def is_confirmed(self, residual: float, imbalance: float) -> bool:
        """Whether this residual shows that the last update was enough."""
        if self._last is None or self.hidden is None:
            return False
        rate = self.hidden * self._shown_rate(residual)
        is_small = residual <= self._rtol * self.scale and imbalance <= 0.1 * self._tolerances.flow
        return is_small and rate * self._reach <= 1 - rate

    def is_reached(
        self, update: Update, rates: Callable[[], Floats], *, jacobian_is_fresh: bool
    ) -> bool:
        """`rates` gives the loading's after the update."""
        if (
            self._last is not None
            and self._last.size
            and (shown := self._shown_rate(update.residual))
        ):
            self.hidden = max(update.size / self._last.size / shown, 1.0)
        last, self._last = self._last, None if update.damped else update
        if update.damped or not np.isfinite(update.size):  # small, perhaps, without being close
            self.rate = None
            return False
        if last is not None and last.size and last.residual:
            above_noise = update.residual > 10 * _ROUNDING * self.rounding
            self.rate = max(update.size / last.size, above_noise * update.residual / last.residual)
        rate = _UNKNOWN_RATE
        if self.rate is not None:
            rate = float(np.clip(self.rate, update.linear_rtol, 0.9))
        goal = min(self._rtol * update.change, self._tolerances.field * update.field or np.inf)
        goal += _ROUNDING * update.field
        is_felt = update.size > _ROUNDING * update.field
        self._reach = max(
            update.size / goal if update.size else 0.0,
            is_felt * update.relative_energy / self._rtol,
        )
        unbalanced = is_felt * update.imbalance / self._tolerances.flow
        self.excess = rate / (1 - rate) * max(self._reach, unbalanced)
        floor = _ROUNDING * self.rounding
        is_small = update.residual <= np.sqrt(self._rtol) * self.scale + floor
        is_small &= rate * update.residual <= 10 * self._rtol * self.scale + floor
        if is_small and is_felt and self.excess <= 1:
            self.excess = max(self.excess, self._excess_of_rates(rates(), rate))
        return (is_small and self.excess <= 1) or self._has_stalled(
            update, rates, jacobian_is_fresh
        )

    @property
    def was_close(self) -> bool:
        """Whether the last update and the residual before it were within the tolerance."""
        last = self._last
        return last is not None and self._reach <= 1 and last.residual <= self._rtol * self.scale

    def iterations_left(self) -> float:
        if self.rate is None or self.excess <= 1 or self._is_noise():
            return 0.0
        return (
            np.inf if self.rate >= 0.9 else float(np.log(self.excess) / -np.log(self.rate or 1e-9))
        )

    def _excess_of_rates(self, rates: Floats, rate: float) -> float:
        """As `excess`, for the loading's rates. They converge unevenly, so one small move proves
        little: the move before it, and the slowest progress of the last few, count too."""
        iterates = np.array([*self._rates[-4:], rates])
        moves = np.abs(np.diff(iterates, axis=0)).sum(axis=1)
        move, size = max(moves[-1], rate * moves[-2:-1].sum()), np.abs(iterates[-2:]).sum(1).max()
        if not (move > 0 and size):
            return 0.0
        shrinking = moves[1:] / np.where(moves[:-1] > 0, moves[:-1], np.inf)
        rate = min(shrinking.max(initial=rate), 0.9)
        return float(rate / (1 - rate) * move / (_SETTLED * size))

    def _shown_rate(self, residual: float) -> float:
        """That of the last update, as far as the residual after it and its linear solve tell."""
        assert self._last is not None
        return max(residual / (self._last.residual or np.inf), self._last.linear_rtol)

    def _is_noise(self) -> bool:
        noise = max(self._experience.noise, 0.1 * self._rtol)
        return self._last is not None and self._last.size <= noise * self._last.field

    def _has_stalled(
        self, update: Update, rates: Callable[[], Floats], jacobian_is_fresh: bool
    ) -> bool:
        """Where small updates stop shrinking with a small residual, rounding allows no better."""
        self._stalls = 0 if update.size < 0.7 * self._smallest else self._stalls + 1
        self._smallest = min(self._smallest, update.size)
        if self._is_noise():
            is_stalled = self._stalls > 0
        else:
            is_small = update.size <= _LARGEST_NOISE * update.field
            is_stalled = is_small and jacobian_is_fresh and self._stalls >= _STALLS
        noise = update.size / (update.field or np.inf)
        allowed = np.sqrt(self._rtol) * self.scale + max(noise, _DEPENDENT) * self.rounding
        if not (is_stalled and update.residual <= allowed):
            return False
        if self._stalls < _STALLS and self._excess_of_rates(rates(), _UNKNOWN_RATE) > 1:
            return False
        self._experience.noise = max(self._experience.noise, min(3 * noise, _LARGEST_NOISE))
        self.unresolved, self.rate, self.hidden = update.relative_energy, None, None
        return True
