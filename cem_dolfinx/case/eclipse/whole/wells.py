"""One well of a deck: its state as the schedule is read, and the `Well` that results."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cem_dolfinx.case.eclipse.whole.completions import Cell, Connections
from cem_dolfinx.case.eclipse.whole.targets import Targets
from cem_dolfinx.case.eclipse.whole.tubing import KEYWORDS, TubingTables
from cem_dolfinx.case.messages import listed, warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import (
    UNLIMITED_INJECTION,
    Completion,
    RockIndices,
    ShutIn,
    Tubing,
    Well,
    WellControl,
    WellRole,
)

type Entry = tuple[Cell, Completion | None]
"""A cell of the well, once for each way in which its index comes from the rock."""
type Openings = dict[Entry, tuple[float, float]]
"""The index and the non-Darcy factor of each entry that is open."""

_SHUT = WellControl(rate=0.0, shut=True)


@dataclass
class DeckWell:
    name: str
    head: tuple[int, ...]  # as first given: its track starts there
    connections: Connections
    datum_depth: float | None
    specified_at: float  # the time of its first WELSPECS
    first_cells: tuple[Cell, ...] = ()  # those of its first COMPDAT, which fix the default datum
    has_own_region: bool = False  # for the mean pressure of a reservoir rate
    status: str = "SHUT"
    role: WellRole | None = None
    whole_factor: float = 1.0  # of WPIMULT, which acts once the report step has been read
    settings: WellControl = field(default_factory=WellControl)  # what outlasts a change of target
    shut_in: ShutIn = field(default_factory=ShutIn)
    _targets: dict[WellRole, Targets] = field(default_factory=dict)
    _why_shut: str | None = None  # if the deck did not ask for that
    _is_told_to_open: bool = False
    _history: list[tuple[WellControl, Openings]] = field(default_factory=list)
    _indices: dict[Entry, float] = field(default_factory=dict)

    @property
    def has_flowed(self) -> bool:
        return not all(control.shut for control, _ in self._history)

    def targets_as(self, role: WellRole) -> Targets:
        targets = self._targets.setdefault(role, Targets(role))
        targets.is_new_role = self.role not in (None, role)
        if role == "injector" and self.role != role:
            targets.is_history = False  # so that no earlier limit is kept
        self.role = role
        return targets

    def set_status(self, status: str) -> None:
        if status == "OPEN" and not self.connections.by_cell:
            self._why_shut = "it was opened before COMPDAT gave it a connection"
        else:
            self.status, self._why_shut = status, None
            self._is_told_to_open |= status == "OPEN"

    def close_period(self, time: float, day: float, tables: TubingTables) -> None:
        """Note what the well does from `time` on."""
        connections, openings = self.connections.by_cell.values(), self._openings()
        if connections and self.status != "SHUT" and not any(c.is_open for c in connections):
            self.status, self._why_shut = "SHUT", "all its connections were closed"
        elif self._why_shut and self.status == "SHUT" and openings:
            warn(
                f"well {self.name!r} stays shut on day {day:g}, since {self._why_shut}. "
                "WELOPEN without cells, or a new control, opens it."
            )
            self._why_shut = None
        if self._is_told_to_open:
            self.shut_in, self._is_told_to_open = replace(self.shut_in, since=time), False
        control = self._control(tables, is_connected=bool(openings))
        if not self._history and time > 0:
            self._history.append((replace(_SHUT, group=control.group), {}))
        if self._history:
            before, openings_before = self._history[-1]
            if (replace(before, time=0.0), openings_before) == (control, openings):
                return
        self._history.append((replace(control, time=time), openings))

    def differences_from_opm(
        self, time: float, groups: list[str], has_idle_water: bool
    ) -> Iterator[str]:
        """Where OPM Flow 2026.04 would do otherwise than the deck says, in the period from `time`.

        `groups` are those whose targets may cut the well, from its own upwards.
        """
        control, openings = self._history[-1]
        if control.shut or self.role is None:
            return
        is_shared = bool(groups) and self.settings.follows_group
        has_drag = any(non_darcy for _, non_darcy in openings.values())
        if self.status == "STOP":
            yield "stops, as the deck says. OPM Flow differs: it may let a stopped well flow on."
        elif has_idle_water and self.role == "injector" and control.rate == 0:
            yield "stands full of gas. OPM Flow differs: it may fill an idle injector with water."
        if is_shared and self._targets[self.role].is_history:
            yield (
                "keeps to its history, whatever its group's target. OPM Flow differs: it cuts such "
                "a well, unless WGRUPCON forbids that."
            )
        if is_shared and len(groups) > 1 and control.rate != 0:
            yield (
                f"keeps to the targets of both {groups[0]} and {groups[1]}. OPM Flow differs if "
                f"that of {groups[1]} binds: it may not cut a group with a target of its own."
            )
        if has_drag and is_shared and control.guide_rate is None:
            yield (
                "has a guide rate with the non-Darcy skin at its potential. OPM Flow differs in "
                "that skin; WGRUPCON gives a guide rate of your own."
            )
        connections = self.connections.by_cell.values()
        if has_drag and any(each.factor != 1 or each.mobility != 1 for each in connections):
            yield "keeps its D factor under WPIMULT or a saturation table. OPM Flow differs."
        if control.shut_in and control.shut_in.stops and control.shut_in.least_rate:
            yield "stops below its least rate. OPM Flow differs: a new control may not start it."
        if is_shared and control.guide_rate is None and len(self._history) > 1:
            before, earlier = self._history[-2]
            if not before.shut and earlier != openings and before.shut_in == control.shut_in:
                yield "has a new potential at once. OPM Flow differs: its guide rate lags a step."
            is_new = control.time == time and _limits(before) != _limits(control)
            if is_new and not before.shut and self._targets[self.role].mode == "BHP":
                yield (
                    "has its potential as its guide rate. OPM Flow differs if the group's target "
                    "binds: for a step after a new BHP control, it takes the well's last rate."
                )

    def require_limit(self, has_group_target: bool) -> None:
        control = self._history[-1][0]
        is_shared = has_group_target and control.follows_group
        has_other = control.reservoir_rate_limit is not None or control.head_pressure_limit
        if control.pressure == UNLIMITED_INJECTION and not (is_shared or has_other):
            raise InputError(f"injector {self.name!r} has no limit, and no group gives it a target")

    def finished(self, default_depth: float | None) -> Well:
        if inactive := [str(tuple(n + 1 for n in cell)) for cell in self.connections.inactive]:
            warn(f"well {self.name!r} is not open in its inactive cells: {listed(inactive)}")
        if not self._indices:
            warn(f"well {self.name!r} is never open in a permeable, active cell, and stays shut")
        indices, controls = tuple(self._indices.values()), []
        for control, openings in self._history or [(_SHUT, {})]:
            table = [openings.get(entry, (0.0, 0.0)) for entry in self._indices]
            present, non_darcy = np.reshape(table, (-1, 2)).T
            factors = None if (present == indices).all() else tuple((present / indices).tolist())
            drag = tuple(non_darcy.tolist()) if non_darcy.any() else None
            controls.append(replace(control, index_factors=factors, non_darcy=drag))
        return Well(
            self.name,
            tuple(cell for cell, _ in self._indices),
            self.connections.radius,
            tuple(controls),
            indices=indices,
            datum_depth=default_depth if self.datum_depth is None else self.datum_depth,
            from_rock=RockIndices(indices, tuple(completion for _, completion in self._indices)),
        )

    def _openings(self) -> Openings:
        openings: Openings = {}
        for cell, each in self.connections.by_cell.items():
            each.factor *= self.whole_factor
            if each.is_open and (index := each.index * each.factor * each.mobility):
                entry = cell, each.completion
                openings[entry] = index, self.connections.non_darcy(each)
                self._indices[entry] = max(self._indices.get(entry, 0.0), each.index)
        self.whole_factor = 1.0
        return openings

    def _control(self, tables: TubingTables, *, is_connected: bool) -> WellControl:
        """A well that stands still keeps its role and its limit, for a scenario that starts it."""
        is_open = self.status == "OPEN" and is_connected
        is_shut = not is_open and not (self.status == "STOP" and is_connected)
        if self.role is None:
            return replace(self.settings, rate=0.0, shut=is_shut or is_open)
        targets = self._targets[self.role]
        own = (
            targets.control() if is_open else WellControl(rate=0.0, pressure_limit=targets.pressure)
        )
        if self.has_own_region and targets.reservoir_rate is not None:
            raise InputError("RESV at a region's pressure (item 13 of WELSPECS) is not supported")
        is_economic = self.role == "producer"
        return replace(
            self.settings,
            rate=own.rate,
            pressure=own.pressure,
            pressure_limit=own.pressure_limit,
            role=self.role,
            shut=is_shut,
            follows_group=self.settings.follows_group and not targets.is_history,
            reservoir_rate_limit=targets.reservoir_rate,
            tubing=_tubing(targets, tables),
            head_pressure_limit=targets.head_pressure,
            shut_in=self.shut_in if is_economic else replace(self.shut_in, least_rate=0.0),
        )


def _limits(control: WellControl) -> tuple[float | None, ...]:
    return control.rate, control.pressure, control.pressure_limit, control.reservoir_rate_limit


def _tubing(targets: Targets, tables: TubingTables) -> Tubing | None:
    """Without a limit, a table serves only the report of the head's pressure."""
    if targets.head_pressure is not None and not targets.table:
        raise InputError(f"a limit on THP needs a table of {KEYWORDS[targets.role]}")
    try:
        return tables.tubing(targets.role, targets.table, targets.lift) if targets.table else None
    except InputError:
        if targets.head_pressure is None:
            return None
        raise
