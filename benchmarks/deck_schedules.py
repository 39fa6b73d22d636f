"""New schedules for a deck: the reduced model beside OPM Flow, on one rank.

    python benchmarks/deck_schedules.py MODEL.DATA

A schedule multiplies each well's rate target by a factor from 0.5 to 1.5, which is drawn anew
every four steps. The deck's limits and shut-ins stay. One batch trains the model, and a second one
is timed, with its checks and with any runs that fall back on the multiscale space. The deck must be
METRIC, with all completions before its first control. Run nothing else meanwhile.
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from opm_flow import BAR, DAY, OpmResult, require_opm, simulate_deck
from running import CASES, header, row

from cem_dolfinx.case import Case, load_case
from cem_dolfinx.flow import FlowModel, Reservoir, WellControl


def controls_by_step(model: FlowModel) -> list[list[WellControl]]:
    middles = np.cumsum(model.step_sizes) - np.divide(model.step_sizes, 2)
    return [[[c for c in w.controls if c.time < t][-1] for w in model.wells] for t in middles]


def random_rates(model: FlowModel, count: int, seed: int) -> np.ndarray:
    targets = np.array([[c.rate or 0.0 for c in step] for step in controls_by_step(model)])
    factors = np.random.default_rng(seed).uniform(0.5, 1.5, (count, *targets.shape))
    return targets * factors[:, np.arange(len(targets)) // 4]


def control_keyword(name: str, control: WellControl, rate: float, phase: str) -> str:
    if control.shut:
        return f"WELOPEN\n '{name}' SHUT /\n/"
    pressure = control.pressure or control.pressure_limit
    bars, daily = f"{pressure / BAR:.9g}" if pressure else "1*", f"{abs(rate) * DAY:.9g}"
    if rate > 0 or control.role == "injector":
        mode = f"RATE {daily} 1*" if control.pressure is None else "BHP 2*"
        return f"WCONINJE\n '{name}' {phase} OPEN {mode} {bars} /\n/"
    mode = f"{phase[0]}RAT 1* {daily} {daily} 2*" if control.pressure is None else "BHP 5*"
    return f"WCONPROD\n '{name}' OPEN {mode} {bars} /\n/"


def in_opm(case: Case, rates: np.ndarray) -> OpmResult:
    model, lines = case.model, re.split(r"(?m)^WCON", case.path.read_text())[:1]
    for size, controls, values in zip(
        model.step_sizes, controls_by_step(model), rates, strict=True
    ):
        for well, control, rate in zip(model.wells, controls, values, strict=True):
            lines.append(control_keyword(well.name, control, rate, case.deck.phase))
        lines.append(f"TSTEP\n {size / DAY:.9g} /")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for included in case.path.parent.resolve().iterdir():
            if not included.name.upper().startswith("NEW_PLAN."):
                (folder / included.name).symlink_to(included)
        (folder / "NEW_PLAN.DATA").write_text("\n".join([*lines, "END\n"]))
        return simulate_deck(folder / "NEW_PLAN.DATA", folder, len(model.step_sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "deck", nargs="?", type=Path, default=CASES.parent / "data/reek/REEK_GAS.DATA"
    )
    parser.add_argument("--count", type=int, default=100, help="schedules in each batch")
    parser.add_argument("--compared", type=int, default=3, help="those that OPM Flow runs too")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    require_opm(options.deck)
    case = load_case(options.deck, options.set)
    reservoir, start = Reservoir(case.model), time.perf_counter()
    run = reservoir.multiscale_run(case.multiscale)
    header("Batch", "Seconds", "Multiscale runs", "Largest indicator")
    for seed, title in enumerate(("First, with the basis and the training", "Second")):
        rates = random_rates(case.model, options.count, seed)
        found = run.scenarios(well_rates=rates)
        seconds, start = time.perf_counter() - start, time.perf_counter()
        row(title, seconds, int(np.sum(~found.reduced)), float(found.indicators.max()))

    header("Schedule", "OPM Flow (s)", "Ours (s)", "Ratio", "Pressure misfit", "Rate misfit")
    each = seconds / options.count
    for number in np.argsort(-found.indicators)[: options.compared].tolist():  # the least sure
        theirs = in_opm(case, rates[number])
        ours = (
            {name: values[number] for name, values in table.items()}
            for table in (found.well_pressures, found.well_rates)
        )
        row(number, theirs.seconds, each, theirs.seconds / each, *theirs.misfits(*ours))


if __name__ == "__main__":
    main()
