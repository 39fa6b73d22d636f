"""Where elements are known to mislead, and the two-point scheme does not."""

from itertools import combinations

import numpy as np
import scipy.ndimage

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.model import FlowModel, Schedule
from cem_dolfinx.flow.validation import initial_range

_OTHER_SCHEME = 'Use solver.scheme = "two-point".'
_TIGHT = 1e-3  # of the median permeability: the rock of a barrier
_LARGE_PART = 0.02  # of the open cells
_STAIRS = 0.1  # leaking corners for each cell of a barrier
_OVERSHOOT = 0.05  # of the range of the pressures


def leak_warning(model: FlowModel, flowing: Mask) -> str | None:
    """Open cells on the two sides of a barrier share a node where its cells meet at a corner.

    That matters if it joins two large parts of the rock, or if it recurs along a thin barrier.
    """
    if np.ndim(model.rock.permeability) == 0:
        return None
    permeability = np.asarray(model.rock.permeability)
    tight = flowing & (permeability < _TIGHT * np.median(permeability[flowing]))
    if not tight.any():
        return None
    is_open = flowing & ~tight
    parts, _ = scipy.ndimage.label(is_open)
    is_large = np.bincount(parts.ravel()) >= _LARGE_PART * is_open.sum()
    for plane in combinations(range(flowing.ndim), 2):
        in_plane = np.zeros((3,) * flowing.ndim, dtype=bool)
        np.moveaxis(in_plane, plane, (0, 1)).reshape(3, 3, -1)[:, :, flowing.ndim - 2] = True
        barriers, _ = scipy.ndimage.label(tight, in_plane)
        sizes = np.bincount(barriers.ravel())
        for turn in (1, -1):
            part, barrier = (np.moveaxis(a, plane, (0, 1))[::turn] for a in (parts, barriers))
            one, other, wall = (
                part[:-1, :-1],
                part[1:, 1:],
                np.maximum(barrier[1:, :-1], barrier[:-1, 1:]),
            )
            leaks = (one > 0) & (other > 0) & (wall > 0) & (part[1:, :-1] + part[:-1, 1:] == 0)
            counts = np.bincount(wall[leaks], minlength=len(sizes))
            is_stairs = (counts >= 4) & (counts >= _STAIRS * sizes)
            leaks &= is_stairs[wall] | ((one != other) & is_large[one] & is_large[other])
            if leaks.any():
                cell = np.argwhere(barriers == wall[leaks][0])[0].tolist()
                return (
                    f"the barrier through cell {cell} has cells that meet only at their corners, "
                    f"and elements let the fluid leak through there. {_OTHER_SCHEME}"
                )
    return None


def overshoot_warning(model: FlowModel, extremes: Floats, in_wells: list[float]) -> str | None:
    """Without a source to push it, the pressure stays within what the start, the faces and the
    wells have had. `extremes` are its own, and `in_wells` those of the wells so far."""
    given = [*initial_range(model), *in_wells]
    given += [p for value in model.boundary.values() for p in _values(value)]
    rates = [0.0, *(rate for source in model.sources for rate in _values(source.rate))]
    low = min(given) if min(rates) >= 0 else min(*given, extremes[0])
    high = max(given) if max(rates) <= 0 else max(*given, extremes[1])
    for reached, bound, way in ((extremes[1], high, 1), (extremes[0], low, -1)):
        if way * (reached - bound) > _OVERSHOOT * (high - low) + 1e-9 * abs(bound):
            return (
                f"the pressure has overshot by {abs(reached - bound) / 1e5:.3g} bar: nothing "
                f"drives it {'above' if way > 0 else 'below'} {bound / 1e5:.4g} bar. Elements do "
                "so where a step is short for the size and the permeability of the cells. "
                + _OTHER_SCHEME
            )
    return None


def _values(value: float | Schedule) -> tuple[float, ...]:
    return value.values if isinstance(value, Schedule) else (value,)
