"""Steps that grow after each change of control, and cells that grow away from the wells."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case import limits, schema
from cem_dolfinx.case.messages import warn
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import Grid

_PROBE_WIDTH = 0.05  # of its distance from the nearest well; its mean is then the centre's value
_SAMPLES = 2000  # of the cells' widths along a gap, from each end
_MISPLACEMENT = 0.01  # of the distance to the nearest other point


def logarithmic_steps(
    first: float, end: float, per_decade: int, changes: Iterable[float]
) -> tuple[float, ...]:
    """After time zero and after each change, the steps' ends are even in the logarithm."""
    lengths = np.diff(sorted({0.0, end, *(time for time in changes if time < end)}))
    counts = [math.ceil(per_decade * math.log10(max(span / first, 1)) - 1e-9) for span in lengths]
    if sum(counts) + len(counts) > limits.MAX_STEPS:
        raise InputError(f"time.per_decade: the limit is {limits.MAX_STEPS:,} steps")
    ends = (np.geomspace(span, first, n + 1)[::-1] for span, n in zip(lengths, counts, strict=True))
    return tuple(size for each in ends for size in np.diff(each, prepend=0.0).tolist())


def graded_grid(case: schema.CaseFile) -> tuple[Grid, tuple[float, float]]:
    """A grid with a cell around each `at`, and the place of its corner in those coordinates."""
    table, grading = case.grid, case.grid.graded
    assert grading is not None
    if given := [key for key in ("cells", "cell_size", "deck") if getattr(table, key) is not None]:
        raise InputError(f"grid.{given[0]}: grid.graded takes its place; give one of the two")
    places = {f"wells.{number}": well.at for number, well in enumerate(case.wells)}
    places |= {f"probes.{number}": probe.at for number, probe in enumerate(case.probes)}
    if unplaced := [key for key, at in places.items() if at is None]:
        raise InputError(f"{unplaced[0]}.at: missing; a graded grid is built around these points")
    if not case.wells:
        raise InputError("grid.graded: there is no well to grade the cells toward")
    points = np.array([at[:2] for at in places.values() if at is not None])
    distances = np.linalg.norm(points[:, np.newaxis] - points, axis=2)
    widths = np.maximum(
        _PROBE_WIDTH * distances[:, : len(case.wells)].min(axis=1), grading.smallest
    )
    axes = [_graded_axis(points[:, axis], widths, grading) for axis in (0, 1)]
    centres = np.transpose([centres for _, centres in axes])
    _warn_of_moves(dict(zip(places, points - centres, strict=True)), distances)
    spacing = [np.diff(nodes) for nodes, _ in axes]
    if grading.layers is not None:
        spacing.append(np.array(grading.layers))
    limits.require_room(math.prod(map(len, spacing)), "cells")
    return Grid(tuple(spacing), table.thickness or 1.0), (axes[0][0][0], axes[1][0][0])


def _graded_axis(points: Floats, widths: Floats, grading: schema.Grading) -> tuple[Floats, Floats]:
    """The nodes, and the centre of each point's cell. Points that are close share a cell."""
    kept: dict[float, float] = {}
    for number in np.argsort(widths, kind="stable"):
        point, width = float(points[number]), float(widths[number])
        rooms = [2 * abs(point - centre) - other for centre, other in kept.items()]
        if (width := min([width, *rooms])) >= grading.smallest:
            kept[point] = width
    cells = sorted(kept.items())
    (low, first), (_, last) = cells[0], cells[-1]
    sizes = _filling(grading.reach, first, math.inf, grading.growth)[::-1]
    for (start, left), (stop, right) in pairwise(cells):
        gap = stop - start - (left + right) / 2
        sizes += [left, *_filling(gap, left, right, grading.growth)]
    sizes += [last, *_filling(grading.reach, last, math.inf, grading.growth)]
    nodes = low - first / 2 - grading.reach + np.cumsum([0.0, *sizes])
    holding = np.searchsorted(nodes, points) - 1
    return nodes, (nodes[holding] + nodes[holding + 1]) / 2


def _filling(gap: float, left: float, right: float, growth: float) -> list[float]:
    """Widths that fill a gap, and grow away from the cells of these widths at its ends.

    The width at a distance x from a cell's centre is hypot(its width, x ln(growth)). So the cells
    next to a well are equal, as Peaceman's formula needs.
    """
    if gap <= 1e-9 * left:
        return []
    near = np.geomspace(1e-3 * min(left, right, gap), gap, _SAMPLES)
    places = np.unique(np.clip([*near, *(gap - near), 0.0, gap], 0.0, gap))
    sides = ((left, places), (right, gap - places))
    widths = np.min([np.hypot(own, math.log(growth) * (x + own / 2)) for own, x in sides], axis=0)
    cells = np.cumsum([0.0, *(2 * np.diff(places) / (widths[1:] + widths[:-1]))])
    marks = np.linspace(0.0, cells[-1], math.ceil(cells[-1]) + 1)
    return list(np.diff(np.interp(marks, cells, places)).tolist())


def _warn_of_moves(moves: Mapping[str, Floats], distances: Floats) -> None:
    for (key, move), others in zip(moves.items(), distances, strict=True):
        moved, nearest = np.linalg.norm(move), others[others > 0].min(initial=np.inf)
        if moved > _MISPLACEMENT * nearest:
            warn(
                f"{key}.at: it shares a row of cells with another point, and is moved by "
                f"{moved:.3g} m; a lower grid.graded.smallest avoids that"
            )


def cells_at(at: Sequence[float], grid: Grid, corner: Sequence[float]) -> str:
    """The index of the cell around a point. Without a depth, of its whole column."""
    if len(at) > grid.dim:
        raise InputError("a point in a 2-D grid has no depth")
    entries = [":"] * grid.dim
    for axis, (value, nodes, start) in enumerate(zip(at, grid.nodes, (*corner, 0.0), strict=False)):
        if not 0 <= value - start <= nodes[-1]:
            raise InputError(
                f"{'xyz'[axis]} = {value:g} m is outside the grid, which spans "
                f"{start:g} to {start + nodes[-1]:g} m"
            )
        entries[axis] = str(np.searchsorted(nodes[1:-1], value - start))
    return ", ".join(entries)
