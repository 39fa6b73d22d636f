"""`summary.json`, and the closing table that shows it."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from cem_dolfinx.case.presentation import Presentation, Unit
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.outcome import Outcome

type Summary = Mapping[str, Any]

METHOD_TITLES = {"cem": "Multiscale", "fine": "Fine grid"}

_ERROR_TITLES = {
    "l2": "L2 error",
    "l2_change": "L2 error, over the change",
    "energy": "Energy error",
}


def write_summary(path: Path, summary: Summary) -> None:
    with replacing(path) as file:
        file.write(f"{json.dumps(_strict_json(summary), indent=2)}\n".encode())


def _strict_json(value: object) -> object:
    """JSON has no NaN and no infinity, and other programs' parsers hold it to that."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def result_of(outcome: Outcome) -> dict[str, float]:
    """The `result` of a method: the state at the end, and what the wells have moved."""
    result = {
        "mean_pressure_pa": outcome.mean_pressures[-1, 0],
        "in_place_m3": outcome.in_place[-1, 0],
    }
    if outcome.model.wells:
        pressures = outcome.well_pressures[1:]
        known = pressures[np.isfinite(pressures)]
        result |= {"produced_m3": outcome.produced[-1], "injected_m3": outcome.injected[-1]}
        result |= {"lowest_well_pressure_pa": known.min(initial=np.inf)}
        result |= {"highest_well_pressure_pa": known.max(initial=-np.inf)}
    return {key: float(value) for key, value in result.items() if np.isfinite(value)}


def closing_table(summary: Summary, shown: Presentation) -> Iterator[RenderableType]:
    """The methods side by side, and then lines on the estimate, the tolerance and the memory."""
    runs = {method: summary[method] for method in METHOD_TITLES if method in summary}
    runs = {method: {**run, **run.get("result", {})} for method, run in runs.items()}
    table = Table("", box=box.SIMPLE_HEAD)
    for method in runs:
        table.add_column(METHOD_TITLES[method], justify="right")

    def add_row(title: str, show: Callable[[Any], str], *keys: str) -> None:
        values = [next((run[key] for key in keys if key in run), None) for run in runs.values()]
        if any(value is not None for value in values):
            table.add_row(title, *("" if value is None else show(value) for value in values))

    for title, unit, key in _result_rows(shown):
        if any(run.get(key) for run in runs.values()):
            add_row(f"{title} ({unit.name})", partial(_quantity, unit), key)
    table.add_section()
    add_row("Estimated time error", "{:.2e}".format, "time_error")
    add_row("Unknowns", "{:,}".format, "dofs")
    add_row("Offline work", _seconds, "offline_seconds")
    add_row("Time steps", _seconds, "online_seconds", "seconds")
    add_row("Newton iterations a step", _span, "newton_iterations")
    add_row("Mass balance", "{:.1e}".format, "mass_balance")
    add_row("Smallest dropped eigenvalue", "{:.3g}".format, "smallest_dropped_eigenvalue")
    add_row("Estimated energy error", "{:.2e}".format, "estimated_energy_error")
    add_row("  from localisation", "{:.2e}".format, "estimated_localisation_error")
    for key, title in _ERROR_TITLES.items():
        if (error := summary.get("errors", {}).get(key)) is not None:
            table.add_row(title, f"{error:.2e}")
    yield table

    yield from _advice(summary.get("cem", {}))
    match summary.get("cem", {}).get("tolerance_met"):
        case True:
            yield Text("The tolerance was met.")
        case False:
            yield Text(
                "The tolerance was NOT met: the estimated energy error stopped at "
                f"{summary['cem']['estimated_energy_error']:.2e}. Use more multiscale.layers or "
                "multiscale.modes, a larger multiscale.tolerance, or --method fine.",
                style="bold yellow",
            )
    ranks = "1 rank" if summary["ranks"] == 1 else f"{summary['ranks']} ranks"
    yield Text(f"Peak memory: {summary['peak_memory_mb']:,.0f} MB on {ranks}")


def _result_rows(shown: Presentation) -> Iterator[tuple[str, Unit, str]]:
    word, level, volume = shown.pressure_name, shown.pressure, shown.volume
    if not shown.is_graded:
        yield f"Average {word} at the end", level, "mean_pressure_pa"
    yield f"Lowest well {word}", level, "lowest_well_pressure_pa"
    yield f"Highest well {word}", level, "highest_well_pressure_pa"
    yield "Produced", volume, "produced_m3"
    yield "Injected", volume, "injected_m3"
    if shown.is_gas:
        yield "Gas in place at the end", volume, "in_place_m3"


def _quantity(unit: Unit, value: float) -> str:
    shown = unit.of(value)
    return f"{shown:,.0f}" if 1e4 <= abs(shown) < 1e15 else f"{shown:.5g}"


def _advice(cem: Summary) -> Iterator[Text]:
    estimate = cem.get("estimated_energy_error") or 0.0
    if estimate > 0.5:  # it is relative to the multiscale solution, which is then no yardstick
        yield Text(
            "The estimated error is of the size of the solution, and the true one may be larger. "
            "Set multiscale.tolerance, or use the default preset with its correctors.",
            style="bold yellow",
        )
    elif (cem.get("estimated_localisation_error") or 0.0) > max(0.7 * estimate, 1e-3):
        yield Text("Most of the estimated error is localisation: raise multiscale.layers.")


def _seconds(value: float) -> str:
    return f"{value:.3g} s" if value < 100 else f"{value:,.0f} s"


def _span(counts: list[int]) -> str:
    return " to ".join(map(str, sorted({min(counts), max(counts)})))
