"""The time loop of every run: of flow and of users' forms, in any space."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Protocol

import numpy as np

from cem_dolfinx.accuracy.estimate import State
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, NewtonFailure, SolverError, require_fraction
from cem_dolfinx.solve.steps.response import Response
from cem_dolfinx.solve.steps.stepper import Past, Solved
from cem_dolfinx.solve.time.error import Rates, TimeError
from cem_dolfinx.solve.time.grid import TimeGrid
from cem_dolfinx.solve.time.schemes import BACKWARD_EULER, SDIRK2, Scheme
from cem_dolfinx.solve.time.selector import Selector, count_within
from cem_dolfinx.solve.time.trajectory import Solve, Trajectory
from cem_dolfinx.time_scales import SAME_TIME, step_parts

type Update = Callable[[float, float], object]
type Parts = list[tuple[float, Solved]]

_MOST_HALVINGS = 8
_BISECTIONS = 4  # each takes three quarters off a kink's error
_AT_A_SWITCH = 0.4  # of the tolerance: the error that a kink may leave
_GAIN = 0.8  # finer sub-steps that leave more of the error than this have not caused it


class Stepping(Protocol):
    """What solves a stage. Everything is collective."""

    @property
    def has_loading(self) -> bool:
        """If so, its controls tell when the data change."""

    def take(
        self, duration: float, number: int, carry: float, inspect: Callable[[Response], None] | None
    ) -> Solved:
        """Solve, let `inspect` look at the solve, and accept it."""

    def past(self) -> Past:
        """The accepted state."""

    def mark(self) -> Callable[[], None]:
        """A function that goes back to that state."""


@dataclass(frozen=True)
class TimeControl:
    """`limits` are times, each with the longest sub-step from then on."""

    tolerance: float
    limits: Sequence[tuple[float, float]] = ()

    def __post_init__(self) -> None:
        require_fraction("time_tolerance", self.tolerance)
        times = [time for time, _ in self.limits]
        if times != sorted(times) or not all(size > 0 for _, size in self.limits):
            raise InputError("step_limits: expected rising times, each with a positive size")

    def limit_at(self, time: float) -> float:
        place = bisect_right(self.limits, time, key=lambda limit: limit[0])
        return self.limits[place - 1][1] if place else np.inf


class TimeLoop:
    """Without a `control`, each interval between the steps' ends and the breaks is one step of
    backward Euler. With one, it is as many of SDIRK2 as the tolerance needs. All is collective.

    Attributes:
        error: The estimate of the error in time, if the run makes one and has begun.
        trajectory: The accepted solves, if the run records them.
    """

    def __init__(
        self,
        grid: TimeGrid,
        stepping: Stepping,
        update: Update | None,
        control: TimeControl | None = None,
        *,
        estimates: bool = False,
        trajectory: Trajectory | None = None,
    ) -> None:
        self.grid, self.control, self.trajectory = grid, control, trajectory
        self.estimates = estimates or control is not None
        self.error: TimeError | None = None
        self.selector = Selector(control.tolerance if control else 1.0)
        self._stepping, self._update = stepping, update

    @property
    def stages(self) -> int:
        """The solves of a sub-step."""
        return len(self._scheme.stages)

    def advance(self, number: int) -> Parts:
        """Take a step, counted from 1. Gives each solve, with the time that its rates stand for."""
        intervals, parts = self.grid.parts[number - 1], []
        if self.control:
            cuts = [time for time, _ in self.control.limits]
            intervals = [part for interval in intervals for part in step_parts(*interval, cuts)]
        take = self._controlled if self.control else self._in_equal_parts
        try:
            for interval in intervals:
                parts += take(number, *interval, is_last=interval is intervals[-1])
        except SolverError as failure:
            raise type(failure)(f"step {number}: {failure}") from None
        return parts

    def state(self, to_field: Callable[[Floats], Floats]) -> tuple[State, State]:
        """The owned values of fields, and the values that all ranks share."""
        fields, shared = self.error.state(to_field) if self.error else ({}, {})
        if self.control:
            shared["time_tolerance"], *shared["time_selector"] = astuple(self.selector)
        return fields, shared

    def restore(self, fields: State, shared: State, from_field: Callable[[Floats], Floats]) -> None:
        """The run goes on with the tolerance that it began with, or with none."""
        self.error, self.trajectory = TimeError.restored(fields, shared, from_field), None
        if self.control and "time_tolerance" in shared:
            size, count = shared["time_selector"]
            self.control = replace(self.control, tolerance=float(shared["time_tolerance"]))
            self.selector = Selector(self.control.tolerance, float(size), int(count))
        else:
            self.control = None

    @property
    def _scheme(self) -> Scheme:
        return SDIRK2 if self.control else BACKWARD_EULER

    def _controlled(self, number: int, start: float, length: float, *, is_last: bool) -> Parts:
        """Divide an interval until the error at its end is small enough."""
        assert self.control is not None
        selector, before, back = self.selector, self.error, self._mark()
        is_change = not start or self.grid.is_break(start, SAME_TIME * length)
        goal = selector.goal(before.now if before else 0.0, length / self.grid.times[-1])
        count = first_count = max(
            selector.first_count(length, is_change=is_change),
            count_within(length, self.control.limit_at(start + length / 2)),
            1 if self._stepping.has_loading else 2,  # the second sees how the data vary
        )
        best, stalls, useful = np.inf, 0, count
        while True:
            parts = self._in_equal_parts(number, start, length, count, is_last=is_last)
            assert self.error is not None
            in_rates = self.error.in_mean_rates(before or TimeError(self.error.at_rest), length)
            excess = max(self.error.now / goal, in_rates / self.control.tolerance)
            best, stalls, useful = (
                (excess, 0, count) if excess < _GAIN * best else (best, stalls + 1, useful)
            )
            if not excess > 1 or stalls == 2 or selector.refined(count, excess) == count:
                break
            count = selector.refined(count, excess)
            back()
        self.selector = selector.after(
            length,
            useful if stalls == 2 else count,
            excess,
            is_change=is_change,
            was_refined=count > first_count,
        )
        return parts

    def _in_equal_parts(
        self, number: int, start: float, length: float, count: int = 1, *, is_last: bool
    ) -> Parts:
        before, size = self.error, length / count
        if before is not None and not self._stepping.has_loading:
            self.error = before.without_history()
        parts = [
            p for n in range(count) for p in self._halved(number, start + n * size, size, length, 0)
        ]
        if self.error is not None:
            before = before or TimeError(self.error.at_rest)
            self.error = self.error.ended(before, length, is_reported=is_last)
        return parts

    def _halved(
        self, number: int, start: float, length: float, interval: float, halvings: int
    ) -> Parts:
        """One sub-step; or its halves, if Newton's method fails or a limit begins to bind in it."""
        back, before = self._mark() if self.control else lambda: None, self.error
        try:
            parts = self._substep(number, start, length)
            if not self._blurs_an_event(parts, length, interval) and (
                halvings >= _BISECTIONS or not self._straddles_a_switch(parts, before, interval)
            ):
                return parts
        except NewtonFailure as failure:
            if self.grid.is_even or halvings >= _MOST_HALVINGS:
                tried = f", also in {2**halvings} parts" if halvings else ""
                raise NewtonFailure(f"{failure}{tried}") from None
        back()
        return [
            part
            for offset in (0, length / 2)
            for part in self._halved(number, start + offset, length / 2, interval, halvings + 1)
        ]

    def _blurs_an_event(self, parts: Parts, length: float, interval: float) -> bool:
        """The estimate cannot see that a well closes late, or not at all. A delay changes the
        interval's mean rates by at most its part of the interval."""
        if self.control is None:
            return False
        delay = _AT_A_SWITCH * self.control.tolerance * interval
        return any(
            length > solved.longest_step or (solved.has_event and length > delay)
            for _, solved in parts
        )

    def _straddles_a_switch(self, parts: Parts, before: TimeError | None, interval: float) -> bool:
        """The solution has a kink there, whose error the estimate knows in size but not in sign.
        So bisection closes in on its time, until that size no longer matters."""
        if not (self.control and self.error and any(solved.has_switched for _, solved in parts)):
            return False
        before, length = before or TimeError(self.error.at_rest), sum(time for time, _ in parts)
        return (
            self.error.made_since(before, length, interval) > _AT_A_SWITCH * self.control.tolerance
        )

    def _substep(self, number: int, start: float, length: float) -> Parts:
        scheme, parts = self._scheme, []
        rates: list[Rates] = []
        changes: list[Floats] = []

        def inspect(response: Response) -> None:
            rates.append(Rates.of(response))
            changes.append(response.change())
            if len(rates) == self.stages:
                error = self.error or TimeError(response.at_rest())
                is_new = error.solution is None and response.is_at_rest()
                self.error = error if is_new else error.after(scheme, rates, changes[0], response)

        for stage in scheme.stages:
            begin = start + (stage.end - scheme.duration) * length
            solve = Solve(
                number, begin, scheme.duration * length, stage.carry, stage.weight * length
            )
            solved = take(self._stepping, self._update, solve, inspect if self.estimates else None)
            parts.append((solve.weight, solved))
            if self.trajectory is not None:
                self.trajectory.add(solve, self._stepping.past())
        return parts

    def _mark(self) -> Callable[[], None]:
        """A function that takes back all that happens from now on."""
        go_back, error, trajectory = self._stepping.mark(), self.error, self.trajectory
        count = len(trajectory.solves) if trajectory else 0

        def back() -> None:
            go_back()
            self.error = error
            if trajectory is not None:
                trajectory.cut(count)

        return back


def take(stepping: Stepping, update: Update | None, solve: Solve, inspect: Any = None) -> Solved:
    if update is not None:
        update(solve.start, solve.start + solve.duration)
    return stepping.take(solve.duration, solve.number, solve.carry, inspect)
