"""Wells that close by themselves, and the tests that open them again."""

from collections.abc import Callable

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.flow.model import ShutIn
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.wells.regime import (
    BY_PRESSURE,
    BY_RATE,
    IDLE,
    LOADED,
    NO_REASON,
    REASONS,
    Regime,
)
from cem_dolfinx.time_scales import SAME_TIME

_LEAST_SLACK = 1e-4  # above what Newton's method leaves of the pressures' range
# A new limit may stop a well for the minutes in which its cells adjust. Other simulators do not
# see that, since their first step is a day.
_GRACE = 86400.0
_RESOLUTION = 0.25  # of the grace: the longest sub-step while a well fails
_NEAR = 0.5  # of the grace: within two such sub-steps of closing

_WARNINGS = {
    "pressure": "cannot flow at its pressure limit. It stays closed until a test (WTEST) or a new "
    "control opens it.",
    "nearly": "was at the point of closing by itself, and flows on. Other steps or a smaller "
    "time.tolerance may close it.",
}


def closure_warning(closing: str | None) -> str | None:
    """What to say of a well, given its entry in `Regime.closing`."""
    return _WARNINGS.get(closing or "")


class Closures:
    """The rules of one period.

    On given steps, a well closes after one that it ends failing. Under a time tolerance it closes
    when it has failed for a day, and the sub-steps close in on that time.

    Attributes:
        has_event: Whether a well began to fail, closed or opened in the last solve.
    """

    def __init__(self, forcing: Forcing) -> None:
        self._rules = [control.shut_in for control in forcing.controls]
        rules = [rule or ShutIn() for rule in self._rules]
        is_running = np.array([c.rate != 0 for c in forcing.controls], dtype=bool)
        self._has_rule = np.array([rule is not None for rule in self._rules], dtype=bool)
        self._may_close = is_running & self._has_rule
        self._least = forcing.share * forcing.uptimes * [rule.least_rate for rule in rules]
        self._by_potential = np.array([rule.by_potential for rule in rules], dtype=bool)
        self._since = np.array([rule.since for rule in rules])
        self._slack = max(forcing.time_tolerance, _LEAST_SLACK)
        self._test_intervals = np.array([rule.test_interval or 0.0 for rule in rules])
        self.has_grace = forcing.time_tolerance > 0
        self._grace = _GRACE * self.has_grace
        self.is_waiting = self.has_event = self._starts_failing = False
        self.has_rules = bool(self._may_close.any())
        self.stops = np.array([rule.stops for rule in rules], dtype=bool)

    def carried_over(self, last: Regime, time: float, duration: float) -> tuple[Regime, Floats]:
        """The closures at the start of a solve, with the wells that are to be tested open.

        Also gives the reason for which each of those had closed.
        """
        regime = last.copy()
        regime.closed[:] = np.maximum(last.closed, last.due)
        regime.due[:] = NO_REASON
        regime.closed[~self._has_rule | (regime.since != self._since)] = NO_REASON
        regime.failing[(regime.closed > 0) | ~self._may_close] = 0
        counts = self._tests_due(regime, time)
        self._tested = counts > 0
        tested = regime.closed * self._tested
        regime.closed[self._tested] = NO_REASON
        if self.has_grace:  # tests keep to their own times, wherever the sub-steps end
            regime.last_tried[:] += counts * self._test_intervals
            regime.tests[:] += counts
        else:
            regime.last_tried[self._tested] = time
            regime.tests[:] += self._tested
        self._before, self._start, self._end = regime.copy(), time, time + duration
        self.is_waiting = self.has_event = self._starts_failing = False
        return regime, tested

    def after_tests(self, tested: Floats, potentials: Floats) -> Floats:
        """The reasons of the tested wells that stay closed. A test is at the pressure limit."""
        return np.asarray(tested * ((potentials <= 0) | (potentials < self._least)))

    def reasons(
        self, regime: Regime, rates: Floats, overshoots: Floats, potentials: Callable[[], Floats]
    ) -> Floats:
        """Why each open well would close, if a solve ended so.

        A well that drains the rock down to its limit passes it by the steps' error. It only rests.
        """
        is_open = self._may_close & (regime.closed == NO_REASON)
        is_dead = (regime.active == LOADED) | ((regime.active == IDLE) & (overshoots > self._slack))
        reasons = np.where(is_dead, BY_PRESSURE, NO_REASON)
        if (is_open & (self._least > 0)).any():
            sizes = np.abs(rates)
            judged = np.where(self._by_potential, potentials(), sizes)
            is_asked = (sizes > 0) | (regime.active == IDLE)
            reasons[is_asked & (judged < self._least) & (reasons == NO_REASON)] = BY_RATE
        return np.asarray(reasons * is_open, float)

    def note(self, regime: Regime, reasons: Floats, potentials: Callable[[], Floats]) -> None:
        """Put into `regime` what follows if the solve ends with these `reasons`.

        As in other simulators, the wait for a test counts from the start of the last solve.
        """
        before, start, end = self._before, self._start, self._end
        is_open = self._may_close & (regime.closed == NO_REASON)
        was_failing = (before.failing > 0) & (before.since == self._since) & is_open
        is_failing = (reasons > 0) | (is_open & (regime.active == IDLE))
        began = np.where(was_failing, before.failing_from, start)
        has_waited = (end - began >= self._grace * (1 - SAME_TIME)) | (regime.active == LOADED)
        regime.due[:] = reasons * has_waited
        regime.failing[:], regime.failing_from[:] = is_failing, is_failing * began
        regime.since[:] = np.where(is_failing, self._since, before.since)
        regime.last_tried[:] = np.where(regime.due > 0, start, before.last_tried)
        if not self.has_grace:
            return
        was_near = was_failing & ~is_failing & (start - began >= _NEAR * self._grace)
        regime.nearly_closed[:] = np.maximum(before.nearly_closed, was_near)
        awaited = self._tests_due(regime, end).clip(max=1)
        self.is_waiting = self._starts_failing or bool(reasons.any())
        self.has_event = bool(
            regime.due.any()
            or ((reasons > 0) & ~was_failing).any()
            or (self._tested & is_open).any()
            or (awaited.any() and (self.after_tests(awaited, potentials()) < awaited).any())
        )

    def note_start(self, reasons: Floats) -> None:
        """A well that fails at the start of a long solve may have recovered by its end."""
        self._starts_failing = bool(reasons.any())

    @property
    def longest_step(self) -> float:
        """That in which the last solve could tell whether a well closes."""
        return _RESOLUTION * self._grace if self.is_waiting else np.inf

    def _tests_due(self, regime: Regime, time: float) -> Floats:
        """How many tests of each closed well have fallen due since its last."""
        counts = np.zeros(regime.wells)
        for well in np.flatnonzero(regime.closed):
            rule = self._rules[well]
            if (
                rule is not None
                and rule.test_interval is not None
                and REASONS[int(regime.closed[well])] in rule.tested_for
            ):
                waited, interval = time - regime.last_tried[well], rule.test_interval
                count = np.floor(waited / interval + SAME_TIME) if interval else 1.0
                counts[well] = min(count, (rule.most_tests or np.inf) - regime.tests[well])
        return counts.clip(0)
