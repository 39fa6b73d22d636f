"""Studies beside their rivals, in CPU seconds on one rank.

    python benchmarks/studies.py match DECK STUDY.toml [--future FUTURE.csv] [--set KEY=VALUE ...]
    python benchmarks/studies.py optimise REEK_WATER.DATA [--set KEY=VALUE ...]
    python benchmarks/studies.py bands

`match` counts its cost in runs of OPM Flow with its defaults, and lets OPM Flow judge the matched
deck. `optimise` finds the most injection under three caps, as does SciPy's SLSQP with differences.
`bands` matches 20 made-up truths of the example study, and counts the future values in the band.
"""

import argparse
import csv
import math
import re
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import tomli_w
from opm_flow import OpmResult, read_summary, require_opm, simulate_deck
from running import header, row
from scipy.optimize import minimize

from cem_dolfinx.case import load_case
from cem_dolfinx.flow import Reservoir
from cem_dolfinx.flow.physics.potential import datum_pressure
from cem_dolfinx.output.terminal import Terminal
from cem_dolfinx.study import Study, example
from cem_dolfinx.study.chosen_rates import ChosenRates
from cem_dolfinx.study.deck_text import DeckText, time_steps
from cem_dolfinx.study.parameters import Parameters
from cem_dolfinx.study.schema import is_for_study, read_study_file

BAR, DAY = 1e5, 86400.0
SHORT_STEPS = 16  # to a report step, where OPM Flow judges a result
CAPS = {"BPR:10,10,12": 182, "BPR:25,35,3": 168, "BPR:38,60,8": 184}  # bar
MOST = 15000  # m³/day
INJECTION = {
    "periods": 12,
    "wells": [{"name": f"I{n}", "rates": ["0 m3/day", f"{MOST} m3/day"]} for n in (1, 2, 3)],
    "limits": [{"name": name, "max_pressure": f"{cap} bar"} for name, cap in CAPS.items()],
}


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    def seconds() -> float:
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    start = seconds()
    return work(), seconds() - start


def read(path: Path) -> list[dict]:
    with path.open() as file:
        return list(csv.DictReader(file))


def judged_by_opm(deck: Path, parts: int) -> tuple[OpmResult, Path]:
    """With each report step in so many parts. Also gives the summary's file."""
    sizes = np.divide(load_case(deck).model.step_sizes, DAY * parts)
    text, steps = DeckText(deck, "SHORT.DATA", whole=True), iter(sizes.tolist())
    for passage in text.of("TSTEP", "DATES"):
        own = [next(steps) for _ in time_steps(passage.statement)]
        passage.replace("\n".join(f"TSTEP\n {parts}*{size!r} /" for size in own))
    (folder := deck.parent.with_name("opm")).mkdir(exist_ok=True)
    text.write(folder)
    return simulate_deck(folder / "SHORT.DATA", folder, parts * len(sizes)), folder / "SHORT.SMSPEC"


def one_opm_run(deck: Path, folder: Path) -> float:
    phase = "GasWater" if re.search(r"^GAS\b", deck.read_text(), re.MULTILINE) else "OnePhase"
    program = f"import opm.simulators as s, sys; sys.exit(s.{phase}Simulator(sys.argv[1]).run())"
    (folder := folder / "default").mkdir(exist_ok=True)
    DeckText(deck, "GIVEN.DATA", whole=True).write(folder)
    command = [sys.executable, "-c", program, "GIVEN.DATA"]
    return timed(lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True))[1]


def match(options: argparse.Namespace, folder: Path, progress: Callable) -> None:
    deck, study = options.files
    out, marks = folder / "match", {}
    # With --resume, the second study goes on from the first one's best fit.
    for members, resume in ((["members=0"], False), ([], True)):
        found = Study(deck, study, [*options.set, *members], progress=progress)
        marks[resume] = timed(lambda: found.match(out, resume=resume))  # noqa: B023
    (_, alone), (summary, more) = marks.values()
    opm = one_opm_run(deck, folder)
    header("", "Value")
    row("Misfit as given", summary["prior_misfit"])
    row("Misfit of the best fit", summary["misfit"])
    row("Median misfit of the members", summary.get("members_misfit"))
    row("One run of OPM Flow (s)", opm)
    row("The best fit, in such runs", alone / opm)
    row(f"With {summary['members']} members", (alone + more) / opm)
    if options.future:
        forecast = {
            (each["name"], round(float(each["time_s"]) / DAY)): each
            for each in read(out / "forecast.csv")
            if each["quantity"] == "pressure_pa"
        }
        future = [(forecast[f["name"], int(f["time [day]"])], f) for f in read(options.future)]
        true = np.array([float(each["pressure [bar]"]) for _, each in future])
        best, low, high = (
            np.array([float(each[key]) / BAR for each, _ in future])
            for key in ("best", "q10", "q90")
        )
        row("RMS error of the forecast (bar)", np.sqrt(np.mean((best - true) ** 2)))
        row(
            "Share of the future in the band",
            np.mean((low - 0.005 <= true) & (true <= high + 0.005)),
        )
    theirs, _ = judged_by_opm(out / "MATCHED.DATA", SHORT_STEPS)
    sizes, squares = load_case(deck).model.step_sizes, []
    ends = np.cumsum(np.repeat(sizes, SHORT_STEPS)) / SHORT_STEPS
    for each in read(out / "fit.csv"):
        curves = theirs.well_pressures if each["quantity"] == "pressure_pa" else theirs.well_rates
        value = np.interp(float(each["time_s"]), ends, curves[each["name"]])
        squares.append(((value - float(each["observed"])) / float(each["error"])) ** 2)
    row("Misfit of MATCHED.DATA in OPM Flow", np.mean(squares))


def optimise(options: argparse.Namespace, folder: Path, progress: Callable) -> None:
    (deck,), path, out = options.files, folder / "injection.toml", folder / "optimise"
    path.write_text(tomli_w.dumps({"optimise": INJECTION}))
    summary, seconds = timed(
        lambda: Study(deck, path, options.set, progress=progress).optimise(out)
    )
    header("", "Volume (m³)", "Most above a cap (bar)", "CPU seconds", "Runs and gradients")
    forecast = [each for each in read(out / "forecast.csv") if each["name"] in CAPS]
    above = max(float(each["best"]) / BAR - CAPS[each["name"]] for each in forecast)
    runs = summary["cem_runs"] + summary["fine_runs"] + summary["gradients"]
    row("Ours", summary["volume_m3"], above, seconds, runs)
    theirs, written = judged_by_opm(out / "OPTIMISED.DATA", SHORT_STEPS)
    sizes = np.repeat(load_case(deck).model.step_sizes, SHORT_STEPS) / SHORT_STEPS
    volume = sum(theirs.well_rates[well["name"]] @ sizes for well in INJECTION["wells"])
    curves, ends = read_summary(written), slice(SHORT_STEPS - 1, None, SHORT_STEPS)
    above = max(curves[name][ends].max() - cap for name, cap in CAPS.items())
    row("OPTIMISED.DATA in OPM Flow", volume, above, None, None)
    of_model = [each for each in options.set if not is_for_study(each)]
    (volume, above, runs), seconds = timed(lambda: slsqp(deck, path, of_model))
    row("SLSQP with differences", volume, above, seconds, runs)


def slsqp(deck: Path, study: Path, overrides: list[str]) -> tuple[float, float, int]:
    """On the same rates and caps, from the deck's own rates, with warm fine runs."""
    model, table = load_case(deck, overrides).model, read_study_file(study).optimise
    rates, start = (
        ChosenRates(table, model, datum_pressure(model), 0.0),
        Reservoir(model).fine_run(),
    )

    @cache
    def outcome(*choice: float) -> tuple[float, np.ndarray]:
        reports = start.rerun(
            well_controls=rates.controls(np.reshape(choice, rates.shape))
        ).finish()
        totals = [sum(report.well_rates[name] for name in rates.names) for report in reports]
        margins = [
            cap - r.probe_pressures[name] / BAR for r in reports for name, cap in CAPS.items()
        ]
        return float(np.dot(totals, model.step_sizes)), np.array(margins)

    unit = MOST / DAY * sum(model.step_sizes) / rates.shape[1]  # so that slopes are about 1
    found = minimize(
        lambda choice: -outcome(*choice)[0] / unit,
        np.repeat([3000 / MOST, 3000 / MOST, 0], rates.shape[1]),
        method="SLSQP",
        bounds=[(0, 1)] * math.prod(rates.shape),
        constraints={"type": "ineq", "fun": lambda choice: outcome(*choice)[1]},
        options={"eps": 0.005, "ftol": 0.01},
    )
    volume, margins = outcome(*found.x)
    return volume, -margins.min(), outcome.cache_info().misses


def bands(options: argparse.Namespace, folder: Path, progress: Callable) -> None:
    example.write_example_study(folder)
    deck, study, inside = folder / example.DECK, folder / example.STUDY, []
    model = load_case(deck, [each for each in options.set if not is_for_study(each)]).model
    parameters = Parameters(read_study_file(study).parameters, model)
    start = Reservoir(model).fine_run()
    header("Truth", "Misfit", "Members", "Future pressures in the band", "So far")
    for seed in range(20):
        reports = start.rerun(
            factors=parameters.factors(parameters.prior.draw(1000, seed))
        ).finish()
        true = {
            (n, r.time): p
            for r in reports
            for n, p in (r.well_pressures | r.probe_pressures).items()
        }
        past, noise = reports[5].time, np.random.default_rng(seed)
        lines = ["name,time [s],pressure [Pa],pressure_error [bar]"] + [
            f"{name},{time},{pressure + noise.normal(scale=0.5 * BAR)},0.5"
            for (name, time), pressure in true.items()
            if time <= past and name not in model.probes
        ]
        (folder / "study_observed.csv").write_text("\n".join(lines))
        summary = Study(deck, study, [*options.set, f"seed={seed}"]).match(folder / "match")
        own = [
            float(each["q10"]) <= true[each["name"], float(each["time_s"])] <= float(each["q90"])
            for each in read(folder / "match/forecast.csv")
            # A well that holds its limit is in any band.
            if each["quantity"] == "pressure_pa"
            and float(each["time_s"]) > past
            and float(each["q90"]) - float(each["q10"]) > 1
        ]
        inside += own
        row(
            seed + 1,
            summary["misfit"],
            summary["members"],
            f"{np.mean(own):.0%}",
            f"{np.mean(inside):.0%}",
        )


if __name__ == "__main__":
    parts = {"match": match, "optimise": optimise, "bands": bands}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--future", type=Path, help="the true pressures after the observations")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--out", type=Path, help="keep the results here")
    given = parser.parse_args()
    require_opm(*given.files)
    with tempfile.TemporaryDirectory() as scratch, Terminal(speaks=True).progress() as report:
        (work := given.out or Path(scratch)).mkdir(parents=True, exist_ok=True)
        parts[given.part](given, work, report)
