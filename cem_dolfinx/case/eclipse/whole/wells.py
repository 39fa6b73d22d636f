"""One well of a deck: its state as the schedule is read, and the `Well` that results."""

from dataclasses import dataclass, field, replace

import numpy as np

from cem_dolfinx.case.eclipse.whole.completions import Cell, Connections
from cem_dolfinx.case.eclipse.whole.targets import Targets
from cem_dolfinx.case.messages import listed, warn
from cem_dolfinx.flow.model import Completion, RockIndices, Well, WellControl, WellRole

type Entry = tuple[Cell, Completion | None]
"""A cell of the well, once for each way in which its index comes from the rock."""

_SHUT = WellControl(rate=0.0, shut=True)


@dataclass
class DeckWell:
    name: str
    head: tuple[int, ...]  # as first given: its track starts there
    connections: Connections
    datum_depth: float | None
    specified_at: float  # the time of its first WELSPECS
    first_cells: tuple[Cell, ...] = ()  # those of its first COMPDAT, which fix the default datum
    status: str = "SHUT"
    role: WellRole | None = None
    whole_factor: float = 1.0  # of WPIMULT, which acts once the report step has been read
    _targets: dict[WellRole, Targets] = field(default_factory=dict)
    _why_shut: str | None = None  # if the deck did not ask for that
    _history: list[tuple[WellControl, dict[Entry, float]]] = field(default_factory=list)
    _indices: dict[Entry, float] = field(default_factory=dict)

    @property
    def has_flowed(self) -> bool:
        return not all(control.shut for control, _ in self._history)

    def targets_as(self, role: WellRole) -> Targets:
        targets = self._targets.setdefault(role, Targets(role))
        if role == "injector" and self.role != role:
            targets.is_history = False  # so that no earlier limit is kept
        self.role = role
        return targets

    def set_status(self, status: str) -> None:
        if status == "OPEN" and not self.connections.by_cell:
            self._why_shut = "it was opened before COMPDAT gave it a connection"
        else:
            self.status, self._why_shut = status, None

    def close_period(self, time: float, day: float) -> None:
        """Note what the well does from `time` on."""
        connections = self.connections.by_cell
        for connection in connections.values():
            connection.factor *= self.whole_factor
        self.whole_factor = 1.0
        indices: dict[Entry, float] = {}
        for cell, each in connections.items():
            if each.is_open and each.index and each.factor:
                indices[cell, each.completion] = each.index * each.factor
                known = self._indices.get((cell, each.completion), 0.0)
                self._indices[cell, each.completion] = max(known, each.index)
        if (
            connections
            and self.status != "SHUT"
            and not any(c.is_open for c in connections.values())
        ):
            self.status, self._why_shut = "SHUT", "all its connections were closed"
        elif self._why_shut and self.status == "SHUT" and indices:
            warn(
                f"well {self.name!r} stays shut on day {day:g}, since {self._why_shut}. "
                "WELOPEN without cells, or a new control, opens it."
            )
            self._why_shut = None
        control = self._control(is_connected=bool(indices))
        if not self._history and time > 0:
            self._history.append((_SHUT, {}))
        if self._history:
            before, indices_before = self._history[-1]
            if (replace(before, time=0.0), indices_before) == (control, indices):
                return
        self._history.append((replace(control, time=time), indices))

    def finished(self, default_depth: float | None) -> Well:
        if inactive := [str(tuple(n + 1 for n in cell)) for cell in self.connections.inactive]:
            warn(f"well {self.name!r} is not open in its inactive cells: {listed(inactive)}")
        if not self._indices:
            warn(f"well {self.name!r} is never open in a permeable, active cell, and stays shut")
        indices, controls = tuple(self._indices.values()), []
        for control, present in self._history or [(_SHUT, {})]:
            factors = np.array([present.get(entry, 0.0) for entry in self._indices]) / indices
            is_whole = bool((factors == 1).all())
            controls.append(
                replace(control, index_factors=None if is_whole else (*factors.tolist(),))
            )
        return Well(
            self.name,
            tuple(cell for cell, _ in self._indices),
            self.connections.radius,
            tuple(controls),
            indices=indices,
            datum_depth=default_depth if self.datum_depth is None else self.datum_depth,
            from_rock=RockIndices(indices, tuple(completion for _, completion in self._indices)),
        )

    def _control(self, *, is_connected: bool) -> WellControl:
        """A well that stands still keeps its role and its limit, for a scenario that starts it."""
        if self.role is None:
            return WellControl(rate=0.0) if self.status == "STOP" and is_connected else _SHUT
        targets = self._targets[self.role]
        if self.status == "OPEN" and is_connected:
            return targets.control()
        is_shut = self.status == "SHUT" or not is_connected
        return WellControl(rate=0.0, pressure_limit=targets.pressure, role=self.role, shut=is_shut)
