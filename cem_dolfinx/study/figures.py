"""A study's pictures. Each function is for rank 0."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.presentation import Presentation, Unit
from cem_dolfinx.output.figure import png_figure
from cem_dolfinx.study.limits import Limit
from cem_dolfinx.study.observations import Observation
from cem_dolfinx.study.tables import Forecast

_MOST_PANELS, _ACROSS, _MOST_BARS = 24, 4, 15


def draw_forecast(
    path: Path,
    shown: Presentation,
    forecast: Forecast,
    best: str,
    observations: Sequence[Observation] = (),
    limits: Sequence[Limit] = (),
) -> None:
    """A fan chart for each curve. Where they are many, those with data or limits come first."""
    times, curves = shown.time.of(forecast.times), forecast.rows.forecast()
    seen: dict[tuple[str, str], list[Observation]] = {}
    for each in observations:
        if not each.scenario:
            is_level = each.quantity == "head" and shown.heads
            seen.setdefault((each.name, "pressure" if is_level else each.quantity), []).append(each)
    limited = {limit.rows for limit in limits}
    first = sorted(curves, key=lambda c: c[:2] not in seen and (c[2],) not in limited)
    chosen = [curve for curve in curves if curve in first[:_MOST_PANELS]]
    with _panels(path, len(chosen), len(curves)) as panels:
        for axes, (name, quantity, row) in zip(panels, chosen, strict=True):
            unit = _label(axes, shown, name, quantity)
            step: Literal["pre"] | None = "pre" if quantity == "rate" and limits else None
            style = "steps-pre" if step else None
            if forecast.members:
                every = unit.of(np.array([member[row] for member in forecast.members]))
                low, median, high = unit.of(forecast.band[:, row])
                fan = partial(axes.fill_between, times, color="C0", linewidth=0)
                fan(every.min(0), every.max(0), step=step, alpha=0.15, label="All members")
                fan(low, high, step=step, alpha=0.35, label="q10 to q90")
                axes.plot(times, median, "C0", linewidth=1, label="q50", drawstyle=style)
            axes.plot(times, unit.of(forecast.best[row]), "C1", lw=1.2, label=best, drawstyle=style)
            _points(axes, shown, seen.get((name, quantity), ()))
            for limit in (limit for limit in limits if limit.rows == (row,) and limit.bounds.any()):
                axes.plot(times[limit.steps], unit.of(limit.bounds), "C3_", ms=8, label="Limit")


def draw_fit(
    path: Path,
    shown: Presentation,
    observations: Sequence[Observation],
    prior: Floats,
    best: Floats,
) -> None:
    """A panel for each series of observations. Where they are many, those that fit worst."""
    series: dict[tuple[str, str, str], list[int]] = {}
    for number, each in sorted(enumerate(observations), key=lambda pair: pair[1].time):
        series.setdefault((each.scenario, each.name, each.quantity), []).append(number)
    times, values, errors = np.transpose([(o.time, o.value, o.error) for o in observations])
    misfits = {key: np.mean(((best - values) / errors)[own] ** 2) for key, own in series.items()}
    chosen = sorted(sorted(series, key=lambda key: -misfits[key])[:_MOST_PANELS])
    with _panels(path, len(chosen), len(series)) as panels:
        for axes, key in zip(panels, chosen, strict=True):
            (scenario, name, quantity), own = key, series[key]
            place = f"{name} in {scenario}" if scenario else name
            unit = _label(axes, shown, f"{place}: misfit {misfits[key]:.2g}", quantity)
            across = shown.time.of(times[own])
            axes.plot(across, unit.of(prior[own]), ".--", color="0.6", ms=3, label="As given")
            axes.plot(across, unit.of(best[own]), "C1.-", ms=3, label="Best fit")
            _points(axes, shown, [observations[number] for number in own])


def draw_ranking(path: Path, ranking: Sequence[tuple[str, float, str, float]]) -> None:
    names, means, curves, largest = zip(*ranking[:_MOST_BARS][::-1], strict=True)
    with png_figure(path, 9, 1.4 + 0.3 * len(names)) as figure:
        axes, places = figure.add_subplot(), range(len(names))
        bars = axes.barh(
            places, largest, color="C0", alpha=0.3, label="Of the curve where it matters most"
        )
        axes.barh(places, means, color="C0", label="Of all curves")
        axes.bar_label(bars, curves, padding=3, fontsize=8)
        axes.set_yticks(places, names)
        axes.set(xlabel="Share of the variance that it explains", xlim=(0, 1.3))
        axes.set_xticks(np.linspace(0, 1, 6))
        figure.legend(loc="outside upper center", ncols=2, frameon=False)


def _unit(shown: Presentation, quantity: str) -> Unit:
    return {"pressure": shown.pressure, "rate": shown.rate}.get(quantity, shown.length)


def _label(axes: Axes, shown: Presentation, title: str, quantity: str) -> Unit:
    unit, word = _unit(shown, quantity), shown.pressure_name if quantity == "pressure" else quantity
    axes.set(title=title, xlabel=f"Time ({shown.time.name})")
    axes.set_ylabel(f"{word.capitalize()} ({unit.name})")
    axes.ticklabel_format(axis="y", useOffset=False)
    return unit


def _points(axes: Axes, shown: Presentation, observations: Sequence[Observation]) -> None:
    if observations:
        times, values, errors = np.transpose([(o.time, o.value, o.error) for o in observations])
        unit = _unit(shown, observations[0].quantity)
        points = shown.time.of(times), unit.of(values), errors / unit.size
        axes.errorbar(*points, fmt="k.", ms=4, lw=0.8, label="Observed")


@contextmanager
def _panels(path: Path, count: int, total: int) -> Iterator[list[Axes]]:
    across = min(count, _ACROSS)
    rows = math.ceil(count / across)
    with png_figure(path, max(3.6 * across, 7.5), 2.5 * rows + 0.6) as figure:
        panels = [figure.add_subplot(rows, across, number + 1) for number in range(count)]
        yield panels
        pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
        entries = {label: handle for own in pairs for handle, label in own}
        title = f"{count} of {total} curves" if count < total else None
        figure.legend(
            entries.values(),
            entries,
            loc="outside upper center",
            ncols=6,
            frameon=False,
            title=title,
        )
