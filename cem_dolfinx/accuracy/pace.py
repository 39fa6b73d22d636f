"""How often a run's error is looked at. A look costs several times as much as the solve."""

import numpy as np

from cem_dolfinx.arrays import Floats

_LONGEST_GAP = 8  # solves from one look to the next


class Pace:
    """New controls always get a look. Otherwise the gap doubles for as long as the error, growing
    as it did in the last gap, would still be within its goal after the next."""

    def __init__(self) -> None:
        self._controls: Floats | None = None
        self._gap, self._since, self._level = 1, 0, np.inf

    def is_due(self, controls: Floats | None) -> bool:
        """Ask once for each solve. `None` stands for data that may have changed in any way."""
        last, self._controls, self._since = self._controls, controls, self._since + 1
        is_new = controls is None or last is None or not np.array_equal(controls, last)
        return is_new or self._since >= self._gap

    def looked(self, level: float) -> int:
        """`level` is the error over its goal. Gives the solves that this look stands for."""
        count, self._since = max(self._since, 1), 0
        growth = max(level - self._level, 0.0) / count if level < np.inf > self._level else np.inf
        self._gap, self._level = min(2 * self._gap, _LONGEST_GAP), level
        while self._gap > 1 and not level + growth * self._gap <= 1:
            self._gap //= 2
        return count
