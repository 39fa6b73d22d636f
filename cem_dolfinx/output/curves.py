"""A picture of the well, boundary and probe tables over time."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from cem_dolfinx.output.figure import BAR, DAY, png_figure, time_unit
from cem_dolfinx.output.history import PRESSURE, RATE, History, Table

_TITLES = {
    ("well", RATE): "Well rate into the rock",
    ("well", PRESSURE): "Bottom-hole pressure",
    ("face", RATE): "Boundary rate into the rock",
    ("probe", PRESSURE): "Probe pressure",
}
_UNITS = {RATE: ("m³/day", 1 / DAY), PRESSURE: ("bar", BAR)}
_MOST_IN_LEGEND = 10  # then the colours repeat


def draw_history(path: Path, history: History) -> None:
    panels = [(table, quantity) for table in history.tables for quantity in table.quantities]
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    with png_figure(path, 6.0 * columns, 3.4 * rows + 0.3) as figure:
        if len(history.methods) > 1:
            figure.suptitle("Lines: multiscale. Circles: fine grid.")
        for number, (table, quantity) in enumerate(panels, start=1):
            _draw_panel(figure.add_subplot(rows, columns, number), history, table, quantity)


def _draw_panel(axes: Axes, history: History, table: Table, quantity: str) -> None:
    time_name, time_size = time_unit(history.times[-1])
    unit, size = _UNITS[quantity]
    times = np.array(history.times[: len(table.steps)]) / time_size
    values = np.array(table.steps)[..., table.quantities.index(quantity)] / size
    lines = axes.plot(times, values[:, 0], "-" if len(times) > 1 else "x")
    if len(history.methods) > 1:
        stride = math.ceil(len(times) / 40)
        for line, fine in zip(lines, values[::stride, 1].T, strict=True):
            axes.plot(times[::stride], fine, "o", color=line.get_color(), fillstyle="none", ms=4)
    axes.set(title=_TITLES[table.kind, quantity], xlabel=f"Time ({time_name})", ylabel=unit)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    if len(lines) <= _MOST_IN_LEGEND:
        axes.legend(lines, table.places, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
