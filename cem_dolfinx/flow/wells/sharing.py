"""A group's target, shared among its wells in proportion to their guide rates."""

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.physics.groups import GroupTarget


def shared(target: GroupTarget, most: float, rates: Floats, guides: Floats) -> tuple[Mask, Floats]:
    """The wells that are cut for the target, and then all rates.

    A well that cannot reach its share keeps its rate, and the others make up for it.
    """
    cut = target.followers & (rates != 0) & (target.weights @ rates > most)
    while cut.any():
        left = max(most - target.weights @ (rates * ~cut), 0.0)
        shares = left * guides / guides[cut].sum()
        if not (short := cut & (np.abs(rates) < shares)).any():
            return cut, np.where(cut, target.sign * shares, rates)
        cut = cut & ~short
    return cut, rates


def sharing_rows(target: GroupTarget, cut: Mask, guides: Floats) -> tuple[Floats, Floats]:
    """Rows, and factors, for which rows @ rates = factors * the target holds for the cut wells."""
    factors = target.sign * guides[cut] / guides[cut].sum()
    return np.eye(len(cut))[cut] + np.outer(factors, target.weights * ~cut), factors
