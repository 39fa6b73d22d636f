"""Pictures of cell fields: the grid itself in 2-D, and two cuts through its middle in 3-D."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter, StrMethodFormatter
from numpy.typing import NDArray

from cem_dolfinx.case.groundwater import PERMEABILITY_PER_CONDUCTIVITY
from cem_dolfinx.case.presentation import Presentation
from cem_dolfinx.flow.discrete.pressure_field import FlowField
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel, cell_index
from cem_dolfinx.flow.physics.network import cell_centres
from cem_dolfinx.output.fields import Floats, active_cells
from cem_dolfinx.output.figure import DAY, MILLIDARCY, png_figure
from cem_dolfinx.output.summary import METHOD_TITLES

_MOST_NAMED_WELLS = 12
_LEAST_CHANGE_SHOWN = 0.1  # of the largest
_FULL_LAYER = 0.9  # of the most active cells in a layer: one that pinches out makes a poor cut
_LABEL_GAP = 0.04  # of the picture's size
# In inches. The left margin holds a map's coordinates, and the bottom one the colour bars.
_PANEL_WIDTH, _BETWEEN, _BELOW_PANEL, _BAR_HEIGHT = 2.8, 0.4, 0.65, 0.15
_LEFT, _TOP, _BOTTOM = 1.15, 0.7, 0.65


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


def draw_slices(
    path: Path, model: FlowModel, pressures: Mapping[str, FlowField], shown: Presentation
) -> None:
    """The permeability, each method's final pressure, and their difference."""
    unit = shown.pressure
    levels = {m: unit.of(pressures[m].at_centres()) for m in ("fine", "cem") if m in pressures}
    visible = np.concatenate([_visible(model, values) for values in levels.values()])
    # The peaks at wells would otherwise take up most of the colours.
    scale = Normalize(*_widened(*np.percentile(visible, [0.2, 99.8])))
    panels = [
        _Panel(f"{METHOD_TITLES[m]} ({unit.name})", p, "viridis", scale, clipped=True)
        for m, p in levels.items()
    ]
    if len(levels) == 2:
        difference = levels["cem"] - levels["fine"]
        largest = np.abs(_visible(model, difference)).max() or 1.0
        scale = Normalize(-largest, largest)
        panels.append(_Panel(f"Multiscale - fine ({unit.name})", difference, "RdBu_r", scale))
    end = sum(model.step_sizes)
    when = f"after {shown.time.of(end):,.6g} {shown.time.name}"
    if shown.start:
        when = f"on {shown.date(end).date()}, {when}"
    window = _window(model, next(iter(levels.values())), shown)
    _draw(path, model, panels, f"{shown.pressure_name.capitalize()} {when}", shown, window)


def draw_indicators(path: Path, model: FlowModel, indicators: Floats, shown: Presentation) -> None:
    """The permeability, and the local error indicators."""
    scale = Normalize(0.0, _visible(model, indicators).max() or 1.0)
    panel = _Panel("Error indicator", indicators, "magma", scale)
    _draw(path, model, [panel], "Where the estimated energy error sits", shown)


def _window(model: FlowModel, levels: Floats, shown: Presentation) -> tuple[Floats, ...]:
    """Along x and y of a graded grid, which reaches far: the part in which something happened."""
    if not shown.is_graded:
        return ()
    change = np.nan_to_num(np.abs(levels - levels.flat[0]))
    matters = change >= _LEAST_CHANGE_SHOWN * change.max()
    for box in model.probes.values():
        matters[box] = True
    ends = [
        x[[i.min(), i.max() + 1]]
        for x, i in zip(model.grid.nodes[:2], np.nonzero(matters), strict=False)
    ]
    half = 0.6 * max(np.ptp(each) for each in ends)
    return tuple(
        np.clip(each.mean() + np.array([-half, half]), 0, x[-1])
        for each, x in zip(ends, model.grid.nodes, strict=False)
    )


def _shown(places: Any, axis: int, shown: Presentation) -> Any:
    """Coordinates along an axis."""
    return shown.length.of(places + (*shown.corner, 0.0)[axis])


def _draw(
    path: Path,
    model: FlowModel,
    panels: Sequence[_Panel],
    title: str,
    shown: Presentation,
    window: tuple[Floats, ...] = (),
) -> None:
    panels, cuts = [_permeability(model, shown), *panels], _cuts(model)
    if shown.is_graded and not np.ndim(model.rock.permeability):
        panels = panels[1:]
    # True to scale, except that a thin reservoir is stretched until it can be seen.
    shapes = [float(np.clip(_height_over_width(model, cut), 0.3, 2.0)) for cut in cuts]
    heights = _PANEL_WIDTH * np.array(shapes)
    lefts = _LEFT + (_PANEL_WIDTH + _BETWEEN) * np.arange(len(panels) + 1)
    tops = _BOTTOM + np.cumsum((heights + _BELOW_PANEL)[::-1])[::-1]
    size = max(lefts[-1], 4.6), tops[0] + _TOP
    with png_figure(path, *size) as fig:
        fig.set_layout_engine(None)  # which would take longer than the drawing

        def placed(left: float, top: float, height: float) -> Axes:
            wide, high = size
            box = left / wide, (top - height) / high, _PANEL_WIDTH / wide, height / high
            return fig.add_axes(box)

        fig.suptitle(title, y=1 - 0.1 / size[1])
        grid = [[placed(x, *row) for row in zip(tops, heights, strict=True)] for x in lefts[:-1]]
        for left, column, panel in zip(lefts[:-1], grid, panels, strict=True):
            column[0].set_title(panel.title, y=1.0)
            for axes, cut in zip(column, cuts, strict=True):
                mesh = _paint(axes, model, cut, panel, shown)
                for axis, limits in zip(cut.axes, ("xlim", "ylim"), strict=True):
                    if axis < len(window):
                        axes.set(**{limits: _shown(window[axis], axis, shown)})
                axes.set_facecolor("0.85")
                _label(axes, model, cut, shown, leftmost=panel is panels[0])
            ends = "both" if panel.clipped else "neither"
            strip = placed(left, _BOTTOM, _BAR_HEIGHT)
            bar = fig.colorbar(mesh, cax=strip, orientation="horizontal", extend=ends)
            if isinstance(panel.norm, LogNorm):
                bar.formatter = StrMethodFormatter("{x:g}")
            else:
                bar.formatter = ScalarFormatter(useOffset=False)
                bar.ax.locator_params(nbins=4)
        for axes, cut in zip(grid[0], cuts, strict=True):
            _mark_features(axes, model, cut, shown)


def _paint(
    axes: Axes, model: FlowModel, cut: _Cut, panel: _Panel, shown: Presentation
) -> Collection:
    active, values = cut.of(active_cells(model)), cut.of(panel.values)
    if not isinstance(model.grid, CornerPointGrid):
        edges = (_shown(model.grid.nodes[axis], axis, shown) for axis in cut.axes)
        colours = np.where(active, values, np.nan).T
        if shown.is_graded and panel.clipped and min(colours.shape) > 1:  # far cells are huge
            centres = [(ends[1:] + ends[:-1]) / 2 for ends in edges]
            levels = MaxNLocator(12).tick_values(panel.norm.vmin or 0.0, panel.norm.vmax or 0.0)
            return axes.contourf(*centres, colours, levels, cmap=panel.colours, extend="both")
        return axes.pcolormesh(*edges, colours, cmap=panel.colours, norm=panel.norm)
    outlines = list(shown.length.of(_outlines(model.grid, cut, active)))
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
        counts = active.sum(axis=(0, 3 - normal))
        layers = np.flatnonzero(counts >= _FULL_LAYER * counts.max())
        cuts.append(_Cut(normal, int(layers[len(layers) // 2])))
    return cuts


def _visible(model: FlowModel, values: Floats) -> Floats:
    active = active_cells(model)
    return np.concatenate([cut.of(values)[cut.of(active)] for cut in _cuts(model)])


def _widened(low: float, high: float) -> tuple[float, float]:
    """A colour range that does not blow rounding noise up into a pattern."""
    margin = 0.01 * max(abs(low), 1e-9) if high - low <= 1e-12 * abs(high) else 0.0
    return low - margin, high + margin


def _permeability(model: FlowModel, terms: Presentation) -> _Panel:
    title, size = "Permeability (mD)", MILLIDARCY
    if terms.heads:
        title = f"Conductivity ({terms.length.name}/day)"
        size = PERMEABILITY_PER_CONDUCTIVITY * terms.length.size / DAY
    values = np.broadcast_to(model.rock.permeability / size, model.grid.cells)
    shown = _visible(model, values)
    positive = shown[shown > 0] if shown.any() else np.ones(1)
    low, high = positive.min(), positive.max()
    scale = LogNorm(low, high) if high >= 100 * low else Normalize(*_widened(shown.min(), high))
    return _Panel(title, values, "cividis", scale)


def _label(axes: Axes, model: FlowModel, cut: _Cut, shown: Presentation, *, leftmost: bool) -> None:
    unit = shown.length.name
    where, across = "", f"x ({unit})"
    if isinstance(model.grid, CornerPointGrid):
        where = f" at {'IJK'[cut.normal]} = {cut.layer + 1}"
        across = across if cut.normal == 2 else f"Distance along I ({unit})"
    elif model.grid.dim == 3:
        centre = model.grid.nodes[cut.normal][cut.layer : cut.layer + 2].mean()
        where = f" at {'xyz'[cut.normal]} = {_shown(centre, cut.normal, shown):.4g} {unit}"
    if shown.is_graded:
        axes.locator_params(axis="x", nbins=4)
    axes.set_xlabel(across)
    axes.tick_params(labelleft=leftmost)
    if leftmost:
        axes.set_ylabel(f"{'xyz'[cut.axes[1]]} ({unit}){where}")
    if cut.normal == 1:
        axes.invert_yaxis()  # z is depth


def _mark_features(axes: Axes, model: FlowModel, cut: _Cut, shown: Presentation) -> None:
    """The fractures that cross the cut of a box, and, in plan view, the wells."""
    nodes = [_shown(along, axis, shown) for axis, along in enumerate(model.grid.nodes)]
    for fracture in () if isinstance(model.grid, CornerPointGrid) else model.fractures:
        lower, upper = fracture.lower, fracture.upper
        if model.grid.dim == 2 or lower[cut.normal] <= cut.layer < upper[cut.normal]:
            axes.plot(*(nodes[a][[lower[a], upper[a]]] for a in cut.axes), color="red", lw=1.5)
    marked = [(well.name, well.cells, "o") for well in model.wells]
    marked += [(name, box, "^") for name, box in model.probes.items() if shown.is_graded]
    labelled: list[complex] = []
    for name, cells, marker in marked if cut.normal == 2 else ():
        centres = cell_centres(model.grid, cell_index(cells, model.grid)).T
        x, y = (_shown(centres[axis], axis, shown) for axis in (0, 1))
        axes.plot(x, y, marker, color="white", markeredgecolor="black", ms=5)
        place = complex(*axes.transLimits.transform((x[0], y[0]))) if len(x) else None
        if place is None or any(abs(place - other) < _LABEL_GAP for other in labelled):
            continue
        if len(marked) <= _MOST_NAMED_WELLS:
            labelled.append(place)
            side = 1 if x[0] < np.mean(axes.get_xlim()) or shown.is_graded else -1
            label = axes.annotate(name, (x[0], y[0]), (7 * side, 0), textcoords="offset points")
            label.set(ha="left" if side > 0 else "right", va="center", size=8, in_layout=False)
            label.set_bbox({"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0})
