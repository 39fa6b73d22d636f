"""What the wells hold in one solve, and which of them have closed: all that a run remembers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask

# What a well holds. IDLE is a rate of 0 because its limits let nothing flow; so is LOADED, for a
# well that has died on the unstable side of its tubing's curve.
OUTFLOW, PRESSURE, INFLOW, SHUT, STOPPED, IDLE, LOADED, RESERVOIR_RATE = range(-1, 7)
TUBING = 10  # plus the number of a piece of its curve
GROUP = -10  # less the number of a group's target

# Why a well has closed, or is to.
NO_REASON, BY_PRESSURE, BY_RATE = range(3)
REASONS = {BY_PRESSURE: "pressure", BY_RATE: "rate"}

type Mode = Literal["rate", "pressure", "reservoir rate", "tubing", "group", "stopped", "shut"]

_MODES: dict[int, Mode] = {
    OUTFLOW: "rate",
    INFLOW: "rate",
    PRESSURE: "pressure",
    RESERVOIR_RATE: "reservoir rate",
    SHUT: "shut",
}
_ROWS = 9


@dataclass(frozen=True)
class Regime:
    """Views of one array, which is what the engine keeps and compares."""

    numbers: Floats
    wells: int

    @classmethod
    def blank(cls, wells: int, nodes: int) -> "Regime":
        return cls(np.zeros(_ROWS * wells + nodes), wells)

    def copy(self) -> "Regime":
        return Regime(self.numbers.copy(), self.wells)

    @property
    def active(self) -> Indices:
        return self._row(0).astype(np.int64)

    @property
    def blocked(self) -> Mask:
        """The nodes that a ban on crossflow closes."""
        return self.numbers[_ROWS * self.wells :] > 0

    def hold(self, active: Indices, blocked: Mask) -> None:
        self._row(0)[:], self.numbers[_ROWS * self.wells :] = active, blocked

    @property
    def due(self) -> Floats:
        """The reason for which each well closes after this solve."""
        return self._row(1)

    @property
    def closed(self) -> Floats:
        return self._row(2)

    @property
    def since(self) -> Floats:
        """That of the `ShutIn` under which it closed."""
        return self._row(3)

    @property
    def last_tried(self) -> Floats:
        return self._row(4)

    @property
    def tests(self) -> Floats:
        return self._row(5)

    @property
    def failing(self) -> Floats:
        """1 for an open well that cannot flow, or is below its least rate."""
        return self._row(6)

    @property
    def failing_from(self) -> Floats:
        return self._row(7)

    @property
    def nearly_closed(self) -> Floats:
        return self._row(8)

    def modes(self) -> list[Mode]:
        return [
            "tubing"
            if code >= TUBING
            else "group"
            if code <= GROUP
            else _MODES.get(code, "stopped")
            for code in self.active.tolist()
        ]

    def closing(self) -> list[str | None]:
        """For each well that has closed by itself or is about to: the limit for which it does.

        It is "nearly" for one that has only just stayed open.
        """
        pairs = zip(np.maximum(self.closed, self.due), self.nearly_closed, strict=True)
        return [REASONS.get(int(reason), "nearly" if nearly else None) for reason, nearly in pairs]

    def _row(self, row: int) -> Floats:
        return self.numbers[row * self.wells : (row + 1) * self.wells]
