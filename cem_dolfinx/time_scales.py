"""Arithmetic on time steps: where they are split, and which time scales they span."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats

SAME_TIME = 1e-9  # of a step: a change this close to a step's end belongs to the next step
STEPS_PER_TIME_SCALE = 5
_POLE_RATIO = 10.0  # one sequence serves the steps within the root of this from its own


def step_parts(start: float, size: float, breaks: Sequence[float]) -> list[tuple[float, float]]:
    """The start and the length of each part of a step that is cut at the sorted `breaks`."""
    margin, cuts = SAME_TIME * size, [0.0]
    for time in breaks[slice(*np.searchsorted(breaks, [start, start + size]))]:
        if cuts[-1] + margin < time - start < size - margin:
            cuts.append(time - start)
    return [(start + a, b - a) for a, b in pairwise([*cuts, size])]


def mean_over(parts: Sequence[tuple[float, Floats]]) -> Floats:
    """Of a step, given each part's length and values."""
    total = sum(length * values for length, values in parts)
    return np.asarray(total / sum(length for length, _ in parts))


def krylov_poles(basis_factor: float, step_factors: Iterable[float]) -> list[float]:
    """The mass factors s at which sequences for A + s M serve steps with the given mass factors.

    The first is that of the basis, and even steps need no other. The rest are whole powers of ten
    from it, so that a saved sequence serves other steps too. They leave no gap, since the response
    to a change passes through every time scale from the shortest step on.
    """
    factors = np.fromiter(step_factors, float)
    if not (basis_factor and factors.any()):
        return [basis_factor]
    ratios = factors[factors > 0] / (STEPS_PER_TIME_SCALE * basis_factor)
    powers = np.round(np.log(ratios) / np.log(_POLE_RATIO)).astype(int)
    others = [n for n in range(powers.min(), powers.max() + 1) if n]
    return [basis_factor * _POLE_RATIO**n for n in [0, *others]]
