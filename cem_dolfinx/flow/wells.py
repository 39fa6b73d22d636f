"""Well indices for first-order elements."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import FlowModel


@cache
def equivalent_radius_ratio(aspect: float) -> float:
    """The equivalent radius of Q1 elements over Peaceman's, for cells of this aspect ratio.

    On an endless grid, the mean pressure in a cell with a unit source is a Fourier integral.
    It diverges, but its difference from the same integral for five-point differences does not,
    and that difference is the logarithm of this ratio over 2 pi.
    """
    nodes, weights = np.polynomial.legendre.leggauss(96)
    along = (nodes + 1) / 2
    angles, weights = np.pi * along**4, 2 * weights * along**3  # crowded at the singular origin
    stiff, mass = 4 * np.sin(angles / 2) ** 2, (2 + np.cos(angles)) / 3
    average = np.cos(angles / 2) ** 2
    elements = np.outer(stiff, mass) * aspect + np.outer(mass, stiff) / aspect
    differences = np.add.outer(stiff * aspect, stiff / aspect)
    excess = weights @ (np.outer(average, average) / elements - 1 / differences) @ weights
    return float(np.exp(-2 * np.pi * excess))


def well_indices(model: FlowModel, index: int, flowing: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Rate times viscosity over drawdown, for each cell of a well."""
    grid, well = model.grid, model.wells[index]
    open_cells = flowing[well.cells]
    shape = open_cells.shape
    along = int(np.argmax(shape)) if grid.dim == 3 and max(shape) > 1 else 2
    across = [axis for axis in range(3) if axis != along]
    widths = np.meshgrid(
        *(h[s] for h, s in zip(grid.spacing, well.cells, strict=True)), indexing="ij"
    )
    length = widths[along] if grid.dim == 3 else np.full(shape, grid.thickness)
    k1, k2 = (
        np.broadcast_to(model.rock.permeability_along(axis), grid.cells)[well.cells]
        for axis in across
    )
    open_cells = open_cells & (k1 > 0) & (k2 > 0)
    if not open_cells.any():
        raise InputError(
            f"wells.{index}.cells: {well.name!r} has no cell that is permeable around it"
        )

    k1, k2 = k1[open_cells], k2[open_cells]
    stretch = (k2 / k1) ** 0.25  # to coordinates in which the rock is isotropic
    a, b = widths[across[0]][open_cells] * stretch, widths[across[1]][open_cells] / stretch
    peaceman = np.exp(-np.euler_gamma) / 2 * np.hypot(a, b) / (stretch + 1 / stretch)
    radius = peaceman * [
        equivalent_radius_ratio(round(float(r), 9)) for r in np.maximum(a / b, b / a)
    ]
    resistance = np.log(radius / well.radius) + well.skin
    if resistance.min() <= 0:
        raise InputError(
            f"wells.{index}.radius: with its skin, {well.name!r} is wider than the equivalent "
            f"radius of its cells ({radius.min():.3g} m). Use a smaller radius or a larger skin."
        )
    indices = np.zeros(shape)
    indices[open_cells] = 2 * np.pi * np.sqrt(k1 * k2) * length[open_cells] / resistance
    return indices
