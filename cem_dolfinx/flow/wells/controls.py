"""Which control each well holds, and the equations that say so."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.flow.model import UNLIMITED_INJECTION
from cem_dolfinx.flow.physics.forcing import Forcing
from cem_dolfinx.flow.physics.groups import GroupTarget
from cem_dolfinx.flow.wells.equations import ActiveControls, WellEquations, WellState
from cem_dolfinx.flow.wells.regime import (
    GROUP,
    IDLE,
    INFLOW,
    LOADED,
    OUTFLOW,
    PRESSURE,
    RESERVOIR_RATE,
    SHUT,
    STOPPED,
    TUBING,
)
from cem_dolfinx.flow.wells.sharing import shared, sharing_rows


@dataclass(frozen=True)
class Lagged:
    """What is taken from the state at the start of a step, as in other simulators.

    Attributes:
        guides: Each well's weight in its group.
        density: At the rock's mean pressure, over that at the datum.
    """

    guides: Floats
    density: float = 1.0


class WellControls:
    """Those of one period. A well holds whichever of its limits gives the least rate.

    Nothing here has a memory: the active controls are an argument, with a code for each well.
    `rock` is the unknown at the wells' nodes, and `around` its mean for each well.
    """

    def __init__(
        self, forcing: Forcing, nodes: Indices, in_wells: Callable[[Floats], Floats], datum: float
    ) -> None:
        """`nodes` has each node's well. `in_wells` gives the unknown in each well from its
        bottom-hole pressure less the `datum`."""
        by_rate, values, limits = forcing.by_rate, forcing.well_values, forcing.well_limits
        self._by_rate, self._signs, self._targets = (
            by_rate,
            forcing.well_roles,
            forcing.group_targets,
        )
        self._most = np.where(by_rate, np.abs(values), np.nan_to_num(limits, nan=np.inf))
        self._has_pressure = ~(by_rate & np.isnan(limits))
        furthest = np.where(self._signs > 0, UNLIMITED_INJECTION, 0.0) - datum  # for potentials
        is_guided = np.any([target.followers for target in self._targets], axis=0)
        limits = np.where(np.isnan(limits), furthest * is_guided, limits)
        self._held = in_wells(np.where(by_rate, limits, values))
        controls = forcing.controls
        voidages = [c.reservoir_rate_limit for c in controls]
        self._voidages = forcing.uptimes * np.nan_to_num(
            np.array(voidages, float), nan=np.inf, posinf=np.inf
        )
        self._share = forcing.share
        self._banned = np.array([not c.crossflow for c in controls], dtype=bool)
        self._one_way = (self._banned * self._signs)[nodes]
        self._curves = {
            well: np.array([rates, [in_wells(np.full(len(values), p))[well] for p in pressures]])
            for well, (rates, pressures) in forcing.tubing.items()
        }

    @cached_property
    def is_fixed(self) -> bool:
        """Whether each well has only one control that it can hold."""
        by_pressure = (self._most == np.inf) & (self._signs == 0)
        has_more = (
            self._targets or self._curves or self._banned.any() or (self._voidages < np.inf).any()
        )
        return not has_more and bool(np.all(by_pressure | ~self._has_pressure | (self._most == 0)))

    def binding(
        self, wells: WellEquations, rock: Floats, around: Floats, lagged: Lagged, closed: Indices
    ) -> Indices:
        """The controls that hold if the rock stays as it is. `closed` has SHUT, STOPPED or 0."""
        active, rates = self._at_pressure_limits(wells, rock, around, self._has_pressure)
        voidages = lagged.density * self._voidages
        sizes, signs = np.abs(rates), np.where(self._signs != 0, self._signs, np.sign(rates))
        most = np.minimum(self._most, voidages)
        is_cut = sizes > most
        active = np.where(is_cut, np.where(voidages < self._most, RESERVOIR_RATE, signs), active)
        active = np.where(most == 0, STOPPED, active).astype(np.int64)
        for well in self._curves.keys() & set(np.flatnonzero(is_cut & (most > 0)).tolist()):
            if np.interp(most[well], self._curves[well][0], self._surplus(wells, rock, well)) < 0:
                active[well] = LOADED
        active = np.where(wells.is_open, np.where(closed > 0, closed, active), SHUT)
        rates = np.where(_is_still(active), 0.0, signs * np.minimum(sizes, most))
        for number, target in enumerate(self._targets):
            cut, rates = shared(target, self._most_of(target, lagged), rates, lagged.guides)
            active[cut] = np.where(rates[cut] == 0, STOPPED, GROUP - number)
        return active

    def following(self, active: Indices, binding: Indices) -> Indices:
        """The controls to try next, after a solve with the `active` ones.

        The range in which a well holds its pressure can be so narrow that the solves would go back
        and forth over it. So a well does not jump from one side of its range to the other. One that
        has loaded up stays so: it would flow again as its cells recover, and die again.
        """
        if np.array_equal(active, binding):
            return binding
        ends = [
            np.where(codes == IDLE, -self._signs, self._sides(codes)) for codes in (active, binding)
        ]
        between = np.full(len(active), PRESSURE)
        for well, (_, unknowns) in self._curves.items():
            if (
                not self._has_pressure[well]
                or self._signs[well] * (self._held[well] - unknowns[0]) > 0
            ):
                between[well] = TUBING
        has_died = (active == LOADED) & (binding != SHUT)
        return np.where(has_died, LOADED, np.where(ends[0] * ends[1] < 0, between, binding))

    def blocked(
        self, wells: WellEquations, rock: Floats, around: Floats, lagged: Lagged, active: Indices
    ) -> Mask:
        """The nodes that a ban on crossflow closes. Closing some can only add to the others.

        At a rate of 0, the node that would flow first stays, and gives the well its pressure.
        """
        blocked: Mask = (self._banned & (self._signs == 0))[wells.wells]
        while self._one_way.any():
            state = wells.without(blocked).solved(
                rock, around, self.equations(active, lagged, wells.without(blocked))
            )
            wrong = self._one_way * state.flows.rates < 0
            wrong &= (wells.by_well(1.0 * (self._one_way * state.flows.rates > 0)) > 0)[wells.wells]
            if not wrong.any():
                break
            blocked = blocked | wrong
        return blocked

    def equations(self, active: Indices, lagged: Lagged, wells: WellEquations) -> ActiveControls:
        """The equation of a well without an open node is left to `WellEquations.solved`."""
        active = np.where(wells.is_open, active, SHUT)
        by_pressure = (active == PRESSURE) | (active == SHUT) | (active >= TUBING)
        on_rates, values = np.diag(1.0 - by_pressure), np.where(by_pressure, self._held, 0.0)
        by_rate, by_voidage = np.abs(active) == INFLOW, active == RESERVOIR_RATE
        values[by_rate] = active[by_rate] * self._most[by_rate]
        values[by_voidage] = self._signs[by_voidage] * self._voidages[by_voidage] * lagged.density
        for well in np.flatnonzero(active >= TUBING):
            piece = active[well] - TUBING
            sizes, unknowns = self._curves[int(well)][:, piece : piece + 2]
            slope = np.diff(unknowns)[0] / np.diff(sizes)[0]
            on_rates[well, well] = -slope * self._signs[well]
            values[well] = unknowns[0] - slope * sizes[0]
        for target, cut in self._cuts(active):
            on_rates[cut], factors = sharing_rows(target, cut, lagged.guides)
            values[cut] = factors * self._most_of(target, lagged)
        return ActiveControls(on_rates, 1.0 * by_pressure, values)

    def at_potential(self, wells: WellEquations, rock: Floats, around: Floats) -> WellState:
        """The wells at their limits on the pressure alone."""
        lagged = Lagged(np.ones(len(around)))
        active, _ = self._at_pressure_limits(wells, rock, around, np.ones(len(around), dtype=bool))
        wells = wells.without(self.blocked(wells, rock, around, lagged, active))
        return wells.solved(rock, around, self.equations(active, lagged, wells))

    def overshoots(self, pressures: Floats) -> Floats:
        """How far each well is beyond its limit at no flow, as a part of the pressures' range."""
        beyond = np.where(self._has_pressure, self._signs * (pressures - self._held), -np.inf)
        for well, (_, unknowns) in self._curves.items():
            beyond[well] = max(beyond[well], self._signs[well] * (pressures[well] - unknowns[0]))
        return np.asarray(
            beyond / np.maximum(np.abs(pressures).max() + np.abs(beyond.clip(0)), 1.0)
        )

    def holds_target(self, active: Indices) -> Mask:
        """Whether a well holds its control's own rate or pressure, and not a limit."""
        by_rate = (np.abs(active) == INFLOW) | ((active == STOPPED) & (self._most == 0))
        return np.asarray(np.where(self._by_rate, by_rate, active == PRESSURE))

    def pulled_back(
        self, active: Indices, lagged: Lagged, state: WellState, on_values: Floats
    ) -> Lagged:
        """Given a number's derivatives by the values of `equations`: those by what is lagged."""
        on_guides, has_density = np.zeros(len(active)), active == RESERVOIR_RATE
        for target, cut in self._cuts(active):
            guides, weights = lagged.guides[cut], on_values[cut]
            mean = weights @ guides / guides.sum()
            on_guides[cut] = state.rates[cut].sum() * (weights - mean) / guides.sum()
            has_density |= cut & target.is_reservoir_volume
        on_density = on_values[has_density] @ state.controls.values[has_density] / lagged.density
        return Lagged(on_guides, float(on_density))

    def _at_pressure_limits(
        self, wells: WellEquations, rock: Floats, around: Floats, has_pressure: Mask
    ) -> tuple[Indices, Floats]:
        """What each well would hold without a limit on its rate, and that rate; inf for none."""
        active, signs = np.full(len(around), PRESSURE), self._signs
        rates = np.where(signs < 0, -np.inf, np.inf)
        if has_pressure.any():
            rates = np.where(has_pressure, wells.rates_at(rock, self._held, self._one_way), rates)
        if self._curves:
            lagged, pieces = Lagged(np.ones(len(around))), np.full(len(around), STOPPED)
            for well in self._curves:
                pieces[well] = self._piece(wells, rock, well)
            flowing = wells.without(self.blocked(wells, rock, around, lagged, pieces))
            lifted = flowing.solved(rock, around, self.equations(pieces, lagged, flowing)).rates
            lifted = np.where(pieces >= TUBING, lifted, 0.0)
            binds = (pieces != STOPPED) & np.where(signs > 0, lifted < rates, lifted > rates)
            active, rates = np.where(binds, pieces, active), np.where(binds, lifted, rates)
        is_idle = (active == PRESSURE) & (
            (signs * np.sign(rates) < 0) | (self._banned & (rates == 0))
        )
        return np.where(is_idle, IDLE, active), np.where(is_idle, 0.0, rates)

    def _piece(self, wells: WellEquations, rock: Floats, well: int) -> int:
        """Where the rock's supply meets the tubing's curve at the highest rate, which is stable."""
        unknowns = self._curves[well][1]
        if (reached := np.flatnonzero(self._surplus(wells, rock, well) > 0)).size:
            return TUBING + min(int(reached[-1]), len(unknowns) - 2)
        return LOADED if (self._signs[well] * np.diff(unknowns) > 0).any() else IDLE

    def _surplus(self, wells: WellEquations, rock: Floats, well: int) -> Floats:
        """At each point of its curve, how much more than that point's rate the rock would pass."""
        sizes, unknowns = self._curves[well]
        held = (np.full(len(self._held), unknown) for unknown in unknowns)
        rates = np.array([wells.rates_at(rock, each, self._one_way)[well] for each in held])
        return np.asarray(self._signs[well] * rates - sizes)

    def _sides(self, active: Indices) -> Floats:
        """The sign of a rate that is held."""
        is_rate = (active == RESERVOIR_RATE) | (active <= GROUP)
        return np.where(np.isin(active, (INFLOW, OUTFLOW)), active, is_rate * self._signs)

    def _cuts(self, active: Indices) -> list[tuple[GroupTarget, Mask]]:
        cuts = ((target, active == GROUP - number) for number, target in enumerate(self._targets))
        return [(target, cut) for target, cut in cuts if cut.any()]

    def _most_of(self, target: GroupTarget, lagged: Lagged) -> float:
        return target.most * (lagged.density if target.is_reservoir_volume else self._share)


def _is_still(active: Indices) -> Mask:
    return (active >= SHUT) & (active <= LOADED)
