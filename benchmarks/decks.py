"""The two-point scheme beside OPM Flow: the wells' results, and the times on one rank.

    python benchmarks/decks.py MODEL.DATA [CASE.toml ...]

Run nothing else meanwhile. All take the deck's report steps as their time steps. A misfit is the
largest difference: of pressures over their range, and of rates over the largest rate.
"""

import argparse
import tempfile
from pathlib import Path

from opm_flow import STRICT, OpmResult, require_opm, simulate, simulate_deck
from running import CASES, header, row

from cem_dolfinx.case import Case, load_case
from cem_dolfinx.flow import Reservoir, Run

DECKS = "reek/REEK_WATER.DATA", "reek/REEK_GAS.DATA", "spe1/SPE1CASE1_WATER.DATA"


def in_opm(case: Case, *options: str) -> OpmResult:
    with tempfile.TemporaryDirectory() as folder:
        if case.deck is None:
            return simulate(case.model, Path(folder), *options)
        return simulate_deck(case.path, Path(folder), len(case.model.step_sizes), *options)


def well_results(run: Run) -> tuple[dict, dict]:
    reports = run.finish()
    names = reports[0].well_rates
    return (
        {name: [report.well_pressures[name] for report in reports] for name in names},
        {name: [report.well_rates[name] for report in reports] for name in names},
    )


def one_run(case: Case, strict: bool) -> None:
    """OPM Flow is timed with its default tolerances. `strict` compares with a run of tight ones."""
    timed = in_opm(case)
    exact = in_opm(case, *STRICT) if strict else timed
    header(case.path.name, "Pressure misfit", "Rate misfit", "Offline (s)", "Run (s)", "OPM / run")
    row("OPM Flow", *exact.misfits(timed.well_pressures, timed.well_rates), None, timed.seconds, 1)
    reservoir = Reservoir(case.model)
    for title, start in (
        ("Fine", lambda: reservoir.fine_run(formulation=case.formulation)),
        (
            "Multiscale",
            lambda: reservoir.multiscale_run(case.multiscale, formulation=case.formulation),
        ),
    ):
        run = start()
        misfits, summary = exact.misfits(*well_results(run)), run.summary()
        seconds = summary.get("seconds") or summary["online_seconds"]
        row(title, *misfits, summary.get("offline_seconds"), seconds, timed.seconds / seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    paths = options.cases or [CASES.parent / "data" / name for name in DECKS]
    require_opm(*paths)
    for path in paths:
        case = load_case(path, ["solver.scheme=two-point", *options.set])
        one_run(case, strict=case.deck is not None)


if __name__ == "__main__":
    main()
