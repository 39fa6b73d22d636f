"""Many rocks for a deck: the reduced model beside OPM Flow, on one rank.

    python benchmarks/deck_members.py MODEL.DATA --faults F1 F2

A member multiplies each column's permeability by a lognormal factor (spread 0.7, correlated over
1,200 m), the pore volume by another (0.3), and each named fault by a third (2). The first batch
trains the model, and a second one is timed. Its least sure members are compared with fine runs of
`rerun(factors=)`. OPM Flow is timed on the deck as given. Both take the deck's steps undivided.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from opm_flow import require_opm, simulate_deck
from running import CASES, header, row

from cem_dolfinx.case import load_case
from cem_dolfinx.flow import Factors, Reservoir

WAVES, LENGTH = 256, 1200.0


def member(model, faults, seed):
    random, columns = np.random.default_rng(seed), model.grid.corners[:, :, 0, ..., :2]
    waves = random.normal(0, np.sqrt(2) / LENGTH, (2, WAVES))
    phases = columns.mean(axis=(2, 3, 4)) @ waves + random.uniform(0, 2 * np.pi, WAVES)
    field = 0.7 * np.sqrt(2 / WAVES) * np.cos(phases).sum(axis=-1, keepdims=True)
    return Factors(
        np.broadcast_to(np.exp(field), model.grid.cells),
        random.lognormal(0, 0.3),
        {name: random.lognormal(0, 2) for name in faults},
    )


def misfits(found, number, reports):
    """The largest differences: over the range of the pressures, and over the largest rate."""
    for name, size in (("well_pressures", np.ptp), ("well_rates", lambda a: np.abs(a).max())):
        ours = np.array([values[number] for values in getattr(found, name).values()]).T
        exact = np.array([list(getattr(report, name).values()) for report in reports])
        yield float(np.nanmax(np.abs(ours - exact)) / size(exact[~np.isnan(exact)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    reek = CASES.parent / "data/reek/REEK_GAS.DATA"
    parser.add_argument("deck", nargs="?", type=Path, default=reek)
    parser.add_argument("--faults", nargs="*", default=["F1", "F2", "F4"])
    parser.add_argument("--count", type=int, default=200, help="members of the first batch")
    parser.add_argument("--later", type=int, default=40, help="and of the second")
    parser.add_argument("--compared", type=int, default=10)
    parser.add_argument("--tolerance", type=float, default=0.02)
    parser.add_argument("--set", action="append", default=["time.tolerance=off"])
    options = parser.parse_args()
    require_opm(options.deck)
    warnings.filterwarnings("ignore", ".*the steps are too long")
    case = load_case(options.deck, options.set)
    model, reservoir, start = case.model, Reservoir(case.model), time.perf_counter()
    run, seconds = reservoir.multiscale_run(case.multiscale), []
    header("Batch", "Seconds", "Multiscale runs", "Largest indicator")
    later = range(options.count, options.count + options.later)
    for title, seeds in (("First, with the basis", range(options.count)), ("Second", later)):
        members = (member(model, options.faults, seed) for seed in seeds)
        found = run.scenarios(factors=members, tolerance=options.tolerance)
        seconds.append(time.perf_counter() - start)
        row(title, seconds[-1], int(np.sum(~found.reduced)), float(found.indicators.max()))
        start = time.perf_counter()

    header("Member", "Indicator", "Pressure misfit", "Rate misfit")
    fine = reservoir.fine_run()
    for number in np.argsort(-found.indicators * found.reduced)[: options.compared].tolist():
        reports = fine.rerun(factors=member(model, options.faults, later[number])).finish()
        row(number, float(found.indicators[number]), *misfits(found, number, reports))

    with tempfile.TemporaryDirectory() as folder:
        theirs = simulate_deck(options.deck, Path(folder), len(model.step_sizes)).seconds
    header("OPM Flow (s)", "The first batch, in its runs", "A later member is faster by")
    row(theirs, seconds[0] / theirs, theirs * options.later / seconds[1])


if __name__ == "__main__":
    main()
