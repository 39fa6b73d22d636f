"""Pictures of cell fields: the grid itself in 2-D, and two cuts through its middle in 3-D."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import ScalarFormatter, StrMethodFormatter
from numpy.typing import NDArray

from cem_dolfinx.flow.discrete.pressure_field import FlowField
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, cell_index
from cem_dolfinx.flow.physics.network import cell_centres
from cem_dolfinx.output.fields import Floats, active_cells
from cem_dolfinx.output.figure import BAR, MILLIDARCY, png_figure, time_unit
from cem_dolfinx.output.summary import METHOD_TITLES

_MOST_NAMED_WELLS = 12


@dataclass(frozen=True)
class _Panel:
    title: str
    values: Floats
    colours: str
    norm: Normalize
    clipped: bool = False


@dataclass(frozen=True)
class _Cut:
    """The layer of cells `layer` across the axis `normal`. A 2-D grid is its own cut across z."""

    normal: int = 2
    layer: int = 0

    @property
    def axes(self) -> tuple[int, int]:
        return 0, 3 - self.normal

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        return values if values.ndim == 2 else np.take(values, self.layer, self.normal)


def draw_slices(path: Path, model: FlowModel, pressures: Mapping[str, FlowField]) -> None:
    """The permeability, each method's final pressure, and their difference."""
    bars = {
        method: pressures[method].at_centres() / BAR
        for method in ("fine", "cem")
        if method in pressures
    }
    shown = np.concatenate([_visible(model, values) for values in bars.values()])
    # The peaks at wells would otherwise take up most of the colours.
    scale = Normalize(*_widened(*np.percentile(shown, [0.2, 99.8])))
    panels = [
        _Panel(f"{METHOD_TITLES[m]} (bar)", p, "viridis", scale, clipped=True)
        for m, p in bars.items()
    ]
    if len(bars) == 2:
        difference = bars["cem"] - bars["fine"]
        largest = np.abs(_visible(model, difference)).max() or 1.0
        scale = Normalize(-largest, largest)
        panels.append(_Panel("Multiscale - fine (bar)", difference, "RdBu_r", scale))
    end = sum(model.step_sizes)
    unit, size = time_unit(end)
    _draw(path, model, panels, f"Pressure after {end / size:.4g} {unit}")


def draw_indicators(path: Path, model: FlowModel, indicators: Floats) -> None:
    """The permeability, and the local error indicators."""
    scale = Normalize(0.0, _visible(model, indicators).max() or 1.0)
    panel = _Panel("Error indicator", indicators, "magma", scale)
    _draw(path, model, [panel], "Where the estimated energy error sits")


def _draw(path: Path, model: FlowModel, panels: Sequence[_Panel], title: str) -> None:
    panels, cuts = [_permeability(model), *panels], _cuts(model)
    # True to scale, except that a thin reservoir is stretched until it can be seen.
    shapes = [float(np.clip(_height_over_width(model, cut), 0.3, 2.0)) for cut in cuts]
    with png_figure(path, 0.6 + 3.2 * len(panels), sum(3.0 * s + 0.5 for s in shapes) + 1.0) as fig:
        fig.suptitle(title)
        grid = fig.subplots(len(cuts), len(panels), squeeze=False, height_ratios=shapes)
        for column, panel in zip(grid.T, panels, strict=True):
            column[0].set_title(panel.title)
            for axes, cut, shape in zip(column, cuts, shapes, strict=True):
                mesh = _paint(axes, model, cut, panel)
                axes.set(box_aspect=shape, facecolor="0.85")
                _label(axes, model, cut, leftmost=panel is panels[0])
            ends = "both" if panel.clipped else "neither"
            bar = fig.colorbar(mesh, ax=list(column), location="bottom", pad=0.02, extend=ends)
            if isinstance(panel.norm, LogNorm):
                bar.formatter = StrMethodFormatter("{x:g}")
            else:
                bar.formatter = ScalarFormatter(useOffset=False)
                bar.ax.locator_params(nbins=4)
        for axes, cut in zip(grid[:, 0], cuts, strict=True):
            _mark_features(axes, model, cut)


def _paint(axes: Axes, model: FlowModel, cut: _Cut, panel: _Panel) -> Collection:
    active, values = cut.of(active_cells(model)), cut.of(panel.values)
    if not isinstance(model.grid, CornerPointGrid):
        edges = (model.grid.nodes[axis] for axis in cut.axes)
        shown = np.where(active, values, np.nan).T
        return axes.pcolormesh(*edges, shown, cmap=panel.colours, norm=panel.norm)
    outlines = list(_outlines(model.grid, cut, active))
    cells = PolyCollection(outlines, array=values[active], cmap=panel.colours, norm=panel.norm)
    cells.set(edgecolor="face", linewidth=0.2)
    axes.add_collection(cells)
    axes.margins(0.02)
    axes.autoscale_view()
    axes.locator_params(nbins=3)
    axes.ticklabel_format(useOffset=False, style="plain")
    return cells


def _outlines(grid: CornerPointGrid, cut: _Cut, active: NDArray[np.bool_]) -> Floats:
    """[cell, corner, 2]: x and y on a map; in a section, the distance along it and the depth."""
    corners = cut.of(grid.corners).mean(axis=2 + cut.normal)[active][:, [0, 1, 1, 0], [0, 0, 1, 1]]
    if cut.normal == 2:
        return np.asarray(corners[..., :2])
    heading = (corners[:, 1, :2] - corners[:, 0, :2]).sum(axis=0)
    distances = corners[..., :2] @ (heading / np.linalg.norm(heading))
    return np.stack([distances - distances.min(), corners[..., 2]], axis=-1)


def _height_over_width(model: FlowModel, cut: _Cut) -> float:
    if isinstance(model.grid, CornerPointGrid):
        outlines = _outlines(model.grid, cut, cut.of(active_cells(model)))
        width, height = np.ptp(outlines, axis=(0, 1))
    else:
        width, height = (model.grid.nodes[axis][-1] for axis in cut.axes)
    return float(height / width)


def _cuts(model: FlowModel) -> list[_Cut]:
    if model.grid.dim == 2:
        return [_Cut()]
    active, cuts = active_cells(model), []
    for normal in (2, 1):
        layers = np.flatnonzero(active.any(axis=(0, 3 - normal)))
        cuts.append(_Cut(normal, int(layers[len(layers) // 2])))
    return cuts


def _visible(model: FlowModel, values: Floats) -> Floats:
    active = active_cells(model)
    return np.concatenate([cut.of(values)[cut.of(active)] for cut in _cuts(model)])


def _widened(low: float, high: float) -> tuple[float, float]:
    """A colour range that does not blow rounding noise up into a pattern."""
    margin = 0.01 * max(abs(low), 1e-9) if high - low <= 1e-12 * abs(high) else 0.0
    return low - margin, high + margin


def _permeability(model: FlowModel) -> _Panel:
    values = np.broadcast_to(model.rock.permeability / MILLIDARCY, model.grid.cells)
    shown = _visible(model, values)
    positive = shown[shown > 0] if shown.any() else np.ones(1)
    low, high = positive.min(), positive.max()
    scale = LogNorm(low, high) if high >= 100 * low else Normalize(*_widened(shown.min(), high))
    return _Panel("Permeability (mD)", values, "cividis", scale)


def _label(axes: Axes, model: FlowModel, cut: _Cut, *, leftmost: bool) -> None:
    where, across = "", "x (m)"
    if isinstance(model.grid, CornerPointGrid):
        where = f" at {'IJK'[cut.normal]} = {cut.layer + 1}"
        across = across if cut.normal == 2 else "Distance along I (m)"
    elif model.grid.dim == 3:
        centre = model.grid.nodes[cut.normal][cut.layer : cut.layer + 2].mean()
        where = f" at {'xyz'[cut.normal]} = {centre:.4g} m"
    axes.set_xlabel(across)
    axes.tick_params(labelleft=leftmost)
    if leftmost:
        axes.set_ylabel(f"{'xyz'[cut.axes[1]]} (m){where}")
    if cut.normal == 1:
        axes.invert_yaxis()  # z is depth


def _mark_features(axes: Axes, model: FlowModel, cut: _Cut) -> None:
    """The fractures that cross the cut of a box, and, in plan view, the wells."""
    nodes = model.grid.nodes
    for fracture in () if isinstance(model.grid, CornerPointGrid) else model.fractures:
        lower, upper = fracture.lower, fracture.upper
        if model.grid.dim == 2 or lower[cut.normal] <= cut.layer < upper[cut.normal]:
            axes.plot(*(nodes[a][[lower[a], upper[a]]] for a in cut.axes), color="red", lw=1.5)
    for well in model.wells if cut.normal == 2 else ():
        x, y, _ = cell_centres(model.grid, cell_index(well.cells, model.grid)).T
        axes.plot(x, y, "o", color="white", markeredgecolor="black", ms=5)
        if len(x) and len(model.wells) <= _MOST_NAMED_WELLS:
            side = 1 if x[0] < np.mean(axes.get_xlim()) else -1
            label = axes.annotate(
                well.name, (x[0], y[0]), (7 * side, 0), textcoords="offset points"
            )
            label.set(ha="left" if side > 0 else "right", va="center", size=8, in_layout=False)
            label.set_bbox({"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0})
