"""The wells' results in many scenarios: a table, and a picture of their spread."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cem_dolfinx.flow import Scenarios
from cem_dolfinx.output.figure import BAR, DAY, png_figure, time_unit
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.history import PRESSURE, RATE, as_csv, as_text

_MOST_WELLS = 24  # in the picture
_SHARES = (100, 80, 50)  # of the scenarios, in a band


def write_table(path: Path, names: Sequence[str], found: Scenarios) -> None:
    with replacing(path) as file:
        file.write(f"scenario,step,time_s,well,{RATE},{PRESSURE},indicator\n".encode())
        for n, name in enumerate(names):
            rows = (
                [as_text(name), step + 1, time, as_text(well)]
                + [float(a[well][n, step]) for a in (found.well_rates, found.well_pressures)]
                + [float(found.indicators[n])]
                for step, time in enumerate(found.times.tolist())
                for well in found.well_rates
            )
            file.write(as_csv(rows))


def draw_spread(path: Path, found: Scenarios) -> None:
    """A pair of panels for each well. Scenarios that failed are left out."""
    wells, good = list(found.well_rates)[:_MOST_WELLS], np.isfinite(found.indicators)
    across = min(len(wells), 4)
    rows, (unit, size) = 2 * math.ceil(len(wells) / across), time_unit(found.times[-1])
    kinds = (
        ("Rate (m³/day)", found.well_rates, 1 / DAY),
        ("Pressure (bar)", found.well_pressures, BAR),
    )
    with png_figure(path, max(3.6 * across, 6), 2.3 * rows + 0.4) as figure:
        figure.suptitle(f"{good.sum():,} scenarios: the median, the middle 50% and 80%, and all")
        for number, well in enumerate(wells):
            for row, (label, values, factor) in enumerate(kinds, 2 * (number // across)):
                axes = figure.add_subplot(rows, across, row * across + number % across + 1)
                axes.set(title=well, xlabel=f"Time ({unit})", ylabel=label)
                if not good.any():
                    continue
                times, curves = found.times / size, values[well][good] / factor
                for share in _SHARES:
                    band = np.percentile(curves, [50 - share / 2, 50 + share / 2], axis=0)
                    axes.fill_between(times, *band, color="C0", alpha=0.25, linewidth=0)
                axes.plot(times, np.median(curves, axis=0), "C0.-", ms=3)
