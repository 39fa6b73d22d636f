"""Into how many equal sub-steps an interval is divided.

Only the error at an interval's end counts. After a change of control, the fast part of the response
has died away by then, so a few equal sub-steps do what a control of each one's own error needs
dozens for. They also share one Jacobian.
"""

from dataclasses import dataclass, replace

import numpy as np

MOST_SUBSTEPS = 1024  # of an interval, unless a limit on their size asks for more
_FREE = 0.6  # of the tolerance: an error that any interval may end with
_SHARED = 0.25  # and what the whole run may add to that, in proportion to time
_MOST_GROWTH = 4.0  # of a sub-step, or of their number, from one try to the next
_MARGIN = 1.15  # on the number that second order predicts, since a second rejection costs more


@dataclass(frozen=True)
class Selector:
    """What the intervals so far suggest for the next."""

    tolerance: float
    next_size: float = np.inf  # of a sub-step, if the controls stay
    after_a_change: int = 3  # sub-steps, if they do not

    def goal(self, inherited: float, share_of_run: float) -> float:
        """The error that an interval may end with, given the one that it began with."""
        return max(_FREE * self.tolerance, inherited) + _SHARED * self.tolerance * share_of_run

    def first_count(self, length: float, *, is_change: bool) -> int:
        return self.after_a_change if is_change else count_within(length, self.next_size)

    def refined(self, count: int, excess: float) -> int:
        """After `count` sub-steps have left `excess` times the goal."""
        wanted = int(np.ceil(count * min(_MARGIN * np.sqrt(excess), _MOST_GROWTH)))
        return max(min(wanted, MOST_SUBSTEPS), count)

    def after(
        self, length: float, count: int, excess: float, *, is_change: bool, was_refined: bool
    ) -> "Selector":
        """Much of the error may be inherited, so it understates how long a step may be: they at
        least double, until one is refused."""
        room = 1 / (_MARGIN * np.sqrt(excess) or 1e-9)
        growth = 1.0 if was_refined and not is_change else float(np.clip(room, 2, _MOST_GROWTH))
        again = max(int(np.ceil(count / max(room, 1.0))), 2) if is_change else self.after_a_change
        return replace(self, next_size=growth * length / count, after_a_change=again)


def count_within(length: float, size: float) -> int:
    """The fewest equal parts that are no longer than `size`, but for rounding."""
    return max(int(np.ceil(length / size - 1e-9)), 1)
