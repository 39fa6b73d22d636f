"""A made-up corner-point grid: a dome of layered rock, cut by two faults with throw."""

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike


def faulted_grid(cells: tuple[int, ...], seed: int = 0) -> str:
    """The keywords of a GRID section, in metres, for a field 3 km by 2 km near 2,000 m."""
    nx, ny, nz = cells
    x, y = np.meshgrid(np.linspace(0, 3000, nx + 1), np.linspace(0, 2000, ny + 1), indexing="ij")
    ends = [(x, y, 1900 + 0 * x), (x + 60, y, 2200 + 0 * x)]  # the pillars lean, as faults do
    top = 2000 + 60 * (((x - 1500) / 1500) ** 2 + ((y - 1000) / 1000) ** 2)
    heights = np.repeat((36 / nz + 0 * x)[..., np.newaxis], nz, axis=2)
    heights[..., nz // 2] *= np.clip(2 - y / 700, 0, 1)  # a layer that pinches out
    levels = top[..., np.newaxis] + np.pad(np.cumsum(heights, axis=2), ((0, 0), (0, 0), (1, 0)))
    i, j, k = ((np.arange(2 * count) + 1) // 2 for count in cells)
    depths = levels[np.ix_(i, j, k)]
    west, east = nx // 3, 2 * nx // 3
    depths[2 * west :] += 20 * (y[0, j] / 2000)[:, np.newaxis]  # a throw that dies out
    depths[2 * east :] += 14

    noise = np.random.default_rng(seed).normal(size=cells)
    noise = scipy.ndimage.gaussian_filter(noise, (nx / 15, ny / 15, 0.4))
    quality = (noise - noise.mean()) / noise.std()
    return "\n".join(
        [
            f"SPECGRID\n {nx} {ny} {nz} 1 F /\nGRIDUNIT\n METRES /",
            _listed("COORD", [coordinate for end in ends for coordinate in end]),
            _listed("ZCORN", depths),
            _listed("PERMX", 80 * np.exp(1.3 * quality)),
            _listed("PORO", np.clip(0.2 + 0.04 * quality, 0.02, None)),
            "COPY\n PERMX PERMY /\n PERMX PERMZ /\n/\nMULTIPLY\n PERMZ 0.1 /\n/\nPINCH\n/",
            f"FAULTS\n WEST {west} {west} 1 {ny} 1 {nz} X /\n EAST {east} {east} 1 {ny} 1 {nz} X /",
            "/\nMULTFLT\n WEST 0.2 /\n EAST 0.02 /\n/\n",
        ]
    )


def _listed(keyword: str, values: ArrayLike) -> str:
    words = [f"{value:.7g}" for value in np.ravel(values, order="F")]
    lines = (" ".join(words[start : start + 8]) for start in range(0, len(words), 8))
    return "\n ".join([keyword, *lines]) + " /"
