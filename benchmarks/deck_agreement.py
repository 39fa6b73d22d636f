"""Random decks against OPM Flow, on the same steps.

    python benchmarks/deck_agreement.py --first 1000 --count 500

A deck that differs by more than 1% must be refused, or get a warning that names OPM Flow or a
pressure beyond the fluid's. The misfit is the largest difference of the wells' and cells' pressures
over their range, or of the steps' mean rates over the largest.
"""

import argparse
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from opm_flow import BAR, STRICT, OpmResult, require_opm, simulate_deck
from random_decks import RandomDeck
from random_outside import with_absent_oil

from cem_dolfinx.case import load_case
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow import Reservoir, StepReport

TOLERANCE = 0.01
EQUAL_STEPS = ["time.tolerance=off"]

OPTIONS = (
    *STRICT,
    "--parsing-strictness=low",
    "--newton-max-iterations=40",
)
_EXCUSES = "OPM Flow differs", "below zero"


@dataclass(frozen=True)
class Outcome:
    verdict: str
    misfit: float = np.nan
    remark: str = ""


def compare(seed: int, folder: Path, outside: bool = False) -> Outcome:
    deck, path = RandomDeck(seed, outside=outside), folder / f"D{seed}.DATA"
    path.write_text(deck.text)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reports = Reservoir(load_case(path, EQUAL_STEPS).model).fine_run().finish()
    except (InputError, SolverError) as error:
        return Outcome("refused" if isinstance(error, InputError) else "failed", remark=str(error))
    if "AQUANCON" in deck.text:
        path.write_text(with_absent_oil(deck.text))
    try:
        theirs = simulate_deck(path, folder, deck.steps, *OPTIONS)
    except RuntimeError as error:
        return Outcome("not run by OPM", remark=" ".join(str(error).split())[-300:])
    if (difference := misfit(reports, theirs)) <= TOLERANCE:
        return Outcome("agrees", difference)
    excuses = [str(w.message) for w in caught if any(e in str(w.message) for e in _EXCUSES)]
    return Outcome(
        "differs, with a warning" if excuses else "differs", difference, "".join(excuses[:1])
    )


def misfit(reports: list[StepReport], theirs: OpmResult) -> float:
    pressures = theirs.well_pressures | theirs.cell_pressures
    expected = np.array(list(pressures.values()))
    found = np.array(
        [[(r.well_pressures | r.probe_pressures)[n] for r in reports] for n in pressures]
    )
    is_open = expected > 0
    spread = max(np.ptp(expected[is_open]), BAR)  # a deck may stay at rest
    sizes = np.diff([0.0, *(report.time for report in reports)])
    their_rates = np.diff(list(theirs.well_volumes.values()), prepend=0) / sizes
    rates = np.array([[r.well_rates[name] for r in reports] for name in theirs.well_volumes])
    largest = max(np.abs([rates, their_rates]).max(), 1e-6)
    return float(
        np.max(
            [
                np.abs(found - expected)[is_open].max() / spread,
                np.abs(rates - their_rates).max() / largest,
            ]
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--outside", action="store_true", help="add aquifers, boundaries, sources")
    options = parser.parse_args()
    require_opm()
    outcomes = []
    for seed in range(options.first, options.first + options.count):
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(outcome := compare(seed, Path(folder), options.outside))
        if outcome.verdict != "agrees":
            print(f"{seed}: {outcome.verdict} ({outcome.misfit:.2%}) {outcome.remark}", flush=True)
    counts = Counter(outcome.verdict for outcome in outcomes)
    print(*(f"{verdict}: {count}" for verdict, count in counts.most_common()), sep="\n")
    agreeing = [outcome.misfit for outcome in outcomes if outcome.verdict == "agrees"]
    print(f"Median misfit of those that agree: {np.median(agreeing):.4%}")
    sys.exit(bool(counts["differs"] or counts["refused"] + counts["failed"] > options.count / 10))


if __name__ == "__main__":
    main()
