"""Well indices: Peaceman's for the two-point scheme, and their like for first-order elements."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Completion, FlowModel, Grid, Rock, Well, cell_index, is_range
from cem_dolfinx.flow.physics.network import cell_extents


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


def peaceman_radius(width_1: Floats, width_2: Floats, k1: Floats, k2: Floats) -> Floats:
    """Where the pressure around a well is that of its cell, with simulators' rounded constant."""
    stretch = (k2 / k1) ** 0.25  # to coordinates in which the rock is isotropic
    return np.asarray(
        0.28 * np.hypot(width_1 * stretch, width_2 / stretch) / (stretch + 1 / stretch)
    )


def completion_index(
    grid: Grid,
    rock: Rock,
    cell: tuple[int, ...],
    completion: Completion,
    flow_capacity: float | None = None,
) -> float:
    """Peaceman's 2 pi Kh / (ln(r0 / radius) + skin). Kh is the cell's, unless it is given."""
    net, across = completion.net_to_gross, [a for a in range(3) if a != completion.axis]
    sizes = cell_extents(grid, tuple(np.array([n]) for n in cell))[0] * [1, 1, net]
    along = [np.broadcast_to(rock.permeability_along(a), grid.cells)[cell] for a in range(3)]
    permeabilities = (np.array(along) / [net or 1.0, net or 1.0, 1.0])[across]
    if flow_capacity is None:
        flow_capacity = np.sqrt(permeabilities.prod()) * sizes[completion.axis]
    if (outer := completion.equivalent_radius) is None:
        if not (permeabilities.all() and flow_capacity):
            return 0.0
        outer = float(peaceman_radius(*sizes[across], *permeabilities))
    if (resistance := np.log(max(outer / completion.radius, 1.0)) + completion.skin) <= 0:
        counted = tuple(n + 1 for n in cell)
        raise InputError(f"with its skin, the well is wider than cell {counted} allows")
    return float(2 * np.pi * flow_capacity / resistance)


def follows_rock(model: FlowModel, index: int) -> Mask:
    """For each cell of a well: whether a factor on its three permeabilities acts on its index."""
    well = model.wells[index]
    if well.indices is None:
        return np.ones(len(cell_index(well.cells, model.grid)[0]), dtype=bool)
    return np.array([each is not None for each in _completions(well)], dtype=bool)


def _completions(well: Well) -> tuple[Completion | None, ...]:
    given = tuple(() if well.indices is None else well.indices)
    if well.from_rock is None or well.from_rock.indices != given:
        return (None,) * len(given)
    return well.from_rock.completions


def well_indices(model: FlowModel, index: int, flowing: NDArray[np.bool_]) -> Floats:
    """Rate times viscosity over drawdown, for each cell of a well."""
    well = model.wells[index]
    cells = cell_index(well.cells, model.grid)
    if well.indices is not None:
        entries = zip(np.transpose(cells).tolist(), _completions(well), well.indices, strict=True)
        indices = flowing[cells] * [
            float(given) if how is None else completion_index(model.grid, model.rock, (*cell,), how)
            for cell, how, given in entries
        ]
    else:
        shares = _directions(np.transpose(cells)) * flowing[cells]
        indices = np.sum([_along(model, index, axis, shares[axis]) for axis in range(3)], axis=0)
    if not indices.any() and not all(control.shut for control in well.controls):
        raise InputError(
            f"wells.{index}.cells: {well.name!r} has no cell that is permeable around it"
        )
    return np.reshape(indices, flowing[well.cells].shape if is_range(well.cells) else -1)


def _directions(cells: NDArray[np.int64]) -> Floats:
    """[axis, cell]: the share of each axis in the well's way through a cell. A bend has two."""
    shares = np.zeros((3, len(cells)))
    if len(cells) == 1 or cells.shape[1] == 2:
        shares[2] = 1.0
    elif len(cells):
        steps = 2 - np.argmax(np.abs(np.diff(cells, axis=0))[:, ::-1], axis=1)  # z wins a tie
        for axes in (np.append(steps[0], steps), np.append(steps, steps[-1])):
            shares[axes, np.arange(len(cells))] += 0.5
    return shares


def _along(model: FlowModel, index: int, along: int, shares: Floats) -> Floats:
    """The indices of a well that runs along one axis, times their shares."""
    grid, well, indices = model.grid, model.wells[index], np.zeros(len(shares))
    if not shares.any():
        return indices
    cells, across = cell_index(well.cells, grid), [axis for axis in range(3) if axis != along]
    k1, k2 = (np.broadcast_to(model.rock.permeability_along(a), grid.cells)[cells] for a in across)
    is_open = (shares > 0) & (k1 > 0) & (k2 > 0)
    k1, k2, widths = k1[is_open], k2[is_open], cell_extents(grid, cells)[is_open].T
    radius = peaceman_radius(widths[across[0]], widths[across[1]], k1, k2)
    if model.scheme == "elements":
        aspects = widths[across[0]] / widths[across[1]] * np.sqrt(k2 / k1)
        ratios = [
            equivalent_radius_ratio(round(float(r), 9)) for r in np.fmax(aspects, 1 / aspects)
        ]
        radius *= np.exp(-np.euler_gamma) / 2 / 0.28 * np.array(ratios)
    resistance = np.log(radius / well.radius) + well.skin
    if (resistance <= 0).any():
        raise InputError(
            f"wells.{index}.radius: with its skin, {well.name!r} is wider than the equivalent "
            f"radius of its cells ({radius.min():.3g} m). Use a smaller radius or a larger skin."
        )
    indices[is_open] = 2 * np.pi * np.sqrt(k1 * k2) * widths[along] / resistance
    return indices * shares
