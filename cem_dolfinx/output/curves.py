"""Pictures over time: the wells, boundaries and probes, p/z, and a well test's log-log plot."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from cem_dolfinx.case.presentation import Presentation, Unit
from cem_dolfinx.flow.physics.hydrostatics import density_at
from cem_dolfinx.output.fields import Floats
from cem_dolfinx.output.figure import png_figure
from cem_dolfinx.output.outcome import Outcome
from cem_dolfinx.output.well_test import Response, responses

_MOST_IN_LEGEND = 10  # then the colours repeat
_MOST_CIRCLES = 40
_MOST_PERIODS = 4
_MOST_REGIONS = 6
_LEAST_DATED = 60 * 86400.0  # a shorter run is drawn against its time
_DECADES_SHOWN = 4
_BOTH_METHODS = "Lines: multiscale. Circles: fine grid."


@dataclass(frozen=True)
class _Panel:
    title: str
    unit: Unit
    names: Sequence[str]
    values: Callable[[Outcome], Floats]  # [step, name]
    is_mean: bool = False  # over each step, so it is drawn as a stair


def draw_history(path: Path, shown: Presentation, outcomes: Mapping[str, Outcome]) -> None:
    runs = list(outcomes.values())
    panels = [panel for panel in _panels(shown, runs[0]) if panel.names]
    has_balance = shown.is_gas and bool(runs[0].model.wells)
    columns = min(count := len(panels) + has_balance, 2)
    rows = math.ceil(count / columns)
    with png_figure(path, 6.0 * columns, 3.4 * rows + 0.3) as figure:
        if len(runs) > 1:
            figure.suptitle(_BOTH_METHODS)
        for number, panel in enumerate(panels, start=1):
            _draw_panel(figure.add_subplot(rows, columns, number), shown, runs, panel)
        if has_balance:
            _draw_balance(figure.add_subplot(rows, columns, count), shown, runs)


def _panels(shown: Presentation, first: Outcome) -> Iterator[_Panel]:
    model, level, rate = first.model, shown.pressure, shown.rate
    wells, word = [well.name for well in model.wells], shown.pressure_name
    in_well = "Head in the well" if shown.heads else "Bottom-hole pressure"
    yield _Panel("Well rate into the rock", rate, wells, lambda o: o.well_rates, is_mean=True)
    if shown.start and len(wells) > 1:
        ways = ["Injection", "Production"]
        yield _Panel("Field rate", rate, ways, _field_rates, is_mean=True)
    yield _Panel(in_well, level, wells, lambda o: o.well_pressures)
    faces = list(model.boundary)
    yield _Panel("Boundary rate into the rock", rate, faces, lambda o: o.face_rates, is_mean=True)
    yield _Panel(f"Probe {word}", level, list(model.probes), lambda o: o.probe_pressures)
    if not shown.is_graded:
        numbers = first.region_numbers if 1 < len(first.region_numbers) <= _MOST_REGIONS else ()
        names = ["Field", *(f"Region {number}" for number in numbers)]
        yield _Panel(f"Average {word}", level, names, lambda o: o.mean_pressures[:, : len(names)])
    if shown.is_gas and shown.start:
        yield _Panel("Gas in place", shown.volume, ["Field"], lambda o: o.in_place[:, :1])


def _field_rates(outcome: Outcome) -> Floats:
    return np.transpose([np.maximum(way * outcome.well_rates, 0).sum(axis=1) for way in (1, -1)])


def _draw_panel(axes: Axes, shown: Presentation, runs: Sequence[Outcome], panel: _Panel) -> None:
    times = _time_axis(axes, shown, runs[0].times)
    values = [panel.unit.of(panel.values(run)) for run in runs]
    unit = _prefixed(panel.unit.name, values)
    values = [unit.of(each) for each in values]
    if panel.is_mean:
        lines = axes.plot(times, values[0], drawstyle="steps-pre")
    else:
        known = np.isfinite(values[0]).any(axis=1)
        lines = axes.plot(times[known], values[0][known])
    _circle(axes, lines, times, values[1:])
    axes.set(title=panel.title, ylabel=unit.name)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.3)
    if len(lines) <= _MOST_IN_LEGEND and panel.names != ["Field"]:
        axes.legend(lines, panel.names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _time_axis(axes: Axes, shown: Presentation, times: Floats) -> Any:
    # Matplotlib's dates end with the year 9999, and it looks a little beyond the last.
    if shown.start and times[-1] >= _LEAST_DATED and shown.date(2 * times[-1]).year < 9999:
        locator: Any = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
        return np.array([shown.date(time) for time in times])
    axes.set_xlabel(f"Time ({shown.time.name})")
    return shown.time.of(times)


def _circle(axes: Axes, lines: Sequence[Line2D], across: Any, others: Sequence[Floats]) -> None:
    stride = math.ceil(len(across) / _MOST_CIRCLES)
    for values in others:
        for line, own in zip(lines, values[::stride].T, strict=True):
            axes.plot(across[::stride], own, "o", color=line.get_color(), fillstyle="none", ms=4)


def _prefixed(name: str, values: Sequence[Floats]) -> Unit:
    """Thousands or millions of a unit, where the numbers would be long."""
    largest = np.nan_to_num(np.abs(values)).max()
    words = ((1e10, 1e9, "billion"), (1e6, 1e6, "million"), (1e5, 1e3, "thousand"))
    units = (Unit(f"{word} {name}", size) for least, size, word in words if largest >= least)
    return next(units, Unit(name, 1.0))


def _draw_balance(axes: Axes, shown: Presentation, runs: Sequence[Outcome]) -> None:
    """p/z is the density times the p/density of the ideal gas, which the table tends to at 0."""
    fluid = runs[0].model.fluid
    (low, thin, _), (high, dense, _) = np.array(fluid.table)[:2]
    ideal = (high * low / thin - low * high / dense) / (high - low) if thin else high / dense
    taken = [shown.volume.of(run.produced - run.injected) for run in runs]
    unit = _prefixed(shown.volume.name, taken)
    for run, volumes, style in zip(runs, taken, ("-", "o"), strict=False):
        ratios = shown.pressure.of(ideal * density_at(fluid, run.mean_pressures[:, 0]))
        known = np.isfinite(ratios)
        axes.plot(unit.of(volumes)[known], ratios[known], f"C0{style}", fillstyle="none", ms=4)
    axes.set(title="p/z", xlabel=f"Net production ({unit.name})", ylabel=shown.pressure.name)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(axis="x", nbins=6)
    axes.grid(alpha=0.3)


def draw_well_test(path: Path, shown: Presentation, outcomes: Mapping[str, Outcome]) -> None:
    """The last few flow periods, side by side."""
    runs = [list(responses(outcome)) for outcome in outcomes.values()]
    starts = sorted({response.period.steps.start for response in runs[0]})[-_MOST_PERIODS:]
    columns = min(len(starts), 2)
    rows = math.ceil(len(starts) / columns)
    with png_figure(path, 6.0 * columns + 0.8, 4.4 * rows + 0.3) as figure:
        if len(runs) > 1:
            figure.suptitle(_BOTH_METHODS)
        for number, start in enumerate(starts, start=1):
            chosen = [[r for r in run if r.period.steps.start == start] for run in runs]
            _draw_period(figure.add_subplot(rows, columns, number), shown, chosen)


def _draw_period(axes: Axes, shown: Presentation, runs: Sequence[Sequence[Response]]) -> None:
    period, elapsed = runs[0][0].period, shown.time.of(runs[0][0].elapsed)
    curves = []
    for quantity, style in (("change", "-"), ("derivative", "--")):
        values = [np.transpose([getattr(r, quantity) for r in run]) for run in runs]
        values = [np.where(each > 0, each / shown.pressure.size, np.nan) for each in values]
        axes.set_prop_cycle(None)
        curves.append((lines := axes.plot(elapsed, values[0], style), np.nan_to_num(values[0])))
        _circle(axes, lines, elapsed, values[1:])
    start, jump = period.rates[-1]
    kinds = ("Build-up", "Fall-off")[jump < 0], ("Drawdown", "Injection")[jump > 0]
    title = "Recovery" if shown.heads and period.is_recovery else kinds[not period.is_recovery]
    title = title if period.is_recovery or len(period.rates) == 1 else "Change of rate"
    axes.set(
        title=f"{title} from {shown.time.of(start):.4g} {shown.time.name}" if start else title,
        xlabel=f"Elapsed time ({shown.time.name})",
        ylabel=f"Change of {shown.pressure_name}, and derivative ({shown.pressure.name})",
    )
    if largest := max(values.max() for _, values in curves):
        least = min(values[values > 0].min(initial=largest) for _, values in curves)
        bottom = max(least / 2, largest / 10**_DECADES_SHOWN)
        axes.set(xscale="log", yscale="log", ylim=(bottom, 2 * largest))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(FuncFormatter(lambda value, _: ""))
    axes.grid(alpha=0.4)
    axes.grid(which="minor", alpha=0.12)
    named = list(zip(curves[0][0], runs[0], strict=True))[:_MOST_IN_LEGEND]
    keys = [*(line for line, _ in named), Line2D([], [], color="0.3", linestyle="--")]
    axes.legend(keys, [*(response.name for _, response in named), "Derivative"], loc="best")
