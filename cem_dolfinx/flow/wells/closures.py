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


class Closures:
    """The rules of one period."""

    def __init__(self, forcing: Forcing) -> None:
        self._rules = [control.shut_in for control in forcing.controls]
        rules = [rule or ShutIn() for rule in self._rules]
        is_running = np.array([c.rate != 0 for c in forcing.controls], dtype=bool)
        self._may_close = is_running & np.array([r is not None for r in self._rules], dtype=bool)
        self._least = forcing.share * forcing.uptimes * [rule.least_rate for rule in rules]
        self._by_potential = np.array([rule.by_potential for rule in rules], dtype=bool)
        self._since = np.array([rule.since for rule in rules])
        self._slack = max(forcing.time_tolerance, _LEAST_SLACK)
        self.has_rules = bool(self._may_close.any())
        self.stops = np.array([rule.stops for rule in rules], dtype=bool)

    def carried_over(self, last: Regime, time: float) -> tuple[Regime, Floats]:
        """The closures at the start of a solve, with the wells that are to be tested open.

        Also gives the reason for which each of those had closed.
        """
        regime, tested = last.copy(), np.zeros(last.wells)
        regime.closed[:] = np.maximum(last.closed, last.due)
        regime.due[:] = NO_REASON
        for well in np.flatnonzero(regime.closed):
            rule = self._rules[well]
            if rule is None or rule.since != regime.since[well]:
                regime.closed[well] = NO_REASON
            elif (
                rule.test_interval is not None
                and REASONS[int(regime.closed[well])] in rule.tested_for
                and regime.tests[well] < (rule.most_tests or np.inf)
                and time - regime.last_tried[well] >= rule.test_interval * (1 - SAME_TIME)
            ):
                tested[well], regime.closed[well] = regime.closed[well], NO_REASON
                regime.last_tried[well] = time
                regime.tests[well] += 1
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

    def note(self, regime: Regime, reasons: Floats, time: float) -> None:
        """As in other simulators, the wait for a test counts from the start of the last solve."""
        regime.due[:] = reasons
        regime.since[reasons > 0], regime.last_tried[reasons > 0] = self._since[reasons > 0], time
