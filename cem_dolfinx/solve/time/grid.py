"""The steps of a transient problem, and the parts into which they are cut."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.time_scales import step_parts


@dataclass(frozen=True)
class TimeStep:
    """One finished step, the same on every rank.

    Attributes:
        number: Counted from 1.
        time: That of its end.
        iterations: Those of Newton's method, in all its parts.
        outputs: The value of each functional at its end.
        parts: The length of each part, and the loading's outputs for it. A step has several if a
            break lies in it, or if it was halved. With a `time_tolerance`, each stage of each
            sub-step is a part, whose length is the time that its rates stand for.
        substeps: Their number.
        regime: The loading's at its end.
        stored: What the loading has taken up in it.
    """

    number: int
    time: float
    iterations: int
    outputs: dict[str, float]
    parts: list[tuple[float, Floats]]
    substeps: int = 1
    regime: Any = None
    stored: Floats = field(default_factory=lambda: np.zeros(0))


class TimeGrid:
    def __init__(self, steps: Sequence[float], breaks: Iterable[float], *, even: bool) -> None:
        """`even` says that the form holds for steps of one size only."""
        self.sizes, self.breaks, self.is_even = tuple(map(float, steps)), sorted(set(breaks)), even
        if not self.sizes or not all(0 < size < np.inf for size in self.sizes):
            raise InputError("steps: expected one or more positive, finite step sizes")
        self.times: list[float] = np.cumsum([0.0, *self.sizes]).tolist()
        self.parts = [
            step_parts(start, size, self.breaks)
            for start, size in zip(self.times, self.sizes, strict=False)
        ]
        lengths = [length for parts in self.parts for _, length in parts]
        if even and any(abs(a - b) > 1e-9 * a for a, b in pairwise(lengths)):
            raise InputError(
                "the form has several previous states and fewer step sizes, so all steps must be "
                "alike. Give dt a Constant for each previous state."
            )

    def is_break(self, time: float, margin: float) -> bool:
        first, last = np.searchsorted(self.breaks, [time - margin, time + margin])
        return bool(first < last)

    def changed(
        self, *, steps: Sequence[float] | None = None, breaks: Iterable[float] | None = None
    ) -> "TimeGrid":
        sizes = self.sizes if steps is None else steps
        return TimeGrid(sizes, self.breaks if breaks is None else breaks, even=self.is_even)
