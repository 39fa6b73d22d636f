"""Seeded high-contrast fields for examples and tests."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError

# The shares of the cells in channels and in inclusions, by dimension. Thin bodies cross each other
# more easily in 3-D, so fewer of them give the same connectivity.
_CHANNEL_SHARE = {2: 0.10, 3: 0.03}
_INCLUSION_SHARE = {2: 0.03, 3: 0.01}
_CELLS_PER_CHANNEL_WIDTH = 32


def channel_field(
    cells: Sequence[int], *, contrast: float, seed: int, background: float = 40.0
) -> NDArray[np.float64]:
    """Long, thin, winding channels and small inclusions of `contrast * background`.

    The result is indexed `[i, j]` or `[i, j, k]`, in the unit of `background`. The pattern
    depends only on `cells` and `seed`.
    """
    shape = tuple(cells)
    if len(shape) not in (2, 3) or min(shape) < 1:
        raise InputError(f"cells must be two or three positive numbers, got {shape}")
    if not (0 < contrast < math.inf and 0 < background < math.inf):
        raise InputError("contrast and background must be positive and finite")
    random = np.random.default_rng(seed)
    dim, size = len(shape), math.prod(shape)
    typical_length = size ** (1 / dim)
    width = max(1, round(typical_length / _CELLS_PER_CHANNEL_WIDTH - 0.01))
    inside = np.zeros(shape, dtype=bool)

    long_axes = [axis for axis in range(dim) if 4 * shape[axis] >= max(shape)]
    channel_size = 0.8 * np.mean([shape[axis] for axis in long_axes]) * width ** (dim - 1)
    for number in range(math.ceil(_CHANNEL_SHARE[dim] * size / channel_size)):
        _add_channel(inside, long_axes[number % len(long_axes)], width, random)

    side = width + 1
    for _ in range(round(_INCLUSION_SHARE[dim] * size / side**dim)):
        corner = [random.integers(max(1, length - side + 1)) for length in shape]
        inside[tuple(slice(start, start + side) for start in corner)] = True
    return np.where(inside, float(contrast * background), float(background))


def _add_channel(
    inside: NDArray[np.bool_], axis: int, width: int, random: np.random.Generator
) -> None:
    along = np.moveaxis(inside, axis, 0)
    total = along.shape[0]
    length = max(1, round(random.uniform(0.65, 0.95) * total))
    start = random.integers(total - length + 1)
    phase = 2 * np.pi * random.uniform(0.5, 1.5) * np.arange(length + 1) / total
    tracks = []
    for extent in along.shape[1:]:
        room = max(0, extent - width)
        sway = random.uniform(0, 1.5 * width) * np.sin(phase + random.uniform(0, 2 * np.pi))
        tracks.append(np.clip(np.rint(random.uniform(0, room) + sway), 0, room).astype(int))
    for step in range(length):
        # Each slice also covers the next one's position, so that they share faces, not just edges.
        ends = [sorted(track[step : step + 2]) for track in tracks]
        along[(start + step, *(slice(low, high + width) for low, high in ends))] = True
