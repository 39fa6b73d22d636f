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
        wanted = int(np.ceil(count * min(_MARGIN * np.sqrt(excess), 4.0)))
        return max(min(wanted, MOST_SUBSTEPS), count)

    def after(
        self, length: float, count: int, excess: float, *, is_change: bool, was_refined: bool
    ) -> "Selector":
        """The error is mostly inherited, so it cannot say how long a step may be: they grow until
        one is refused."""
        if not is_change:
            return replace(self, next_size=length / count * (1 if was_refined else 2))
        again = max(int(np.ceil(count * min(_MARGIN * np.sqrt(excess), 1.0))), 2)
        return replace(self, next_size=2 * length / count, after_a_change=again)


def count_within(length: float, size: float) -> int:
    """The fewest equal parts that are no longer than `size`, but for rounding."""
    return max(int(np.ceil(length / size - 1e-9)), 1)
