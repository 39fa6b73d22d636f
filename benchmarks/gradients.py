"""Gradients of flow runs: whether they are right, and what they cost.

    python benchmarks/gradients.py decks --count 50 --opm 8   # against differences
    mpiexec -n 2 python benchmarks/gradients.py cost MODEL    # multiscale against fine
    python benchmarks/gradients.py memory --steps 100         # then again with 1000

The sum that is differentiated has a random weight for each well's pressure and rate in each step.
"""

import argparse
import re
import resource
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from deck_agreement import OPTIONS
from opm_flow import simulate_deck
from random_decks import RandomDeck
from running import header, row

from cem_dolfinx import InputError, SolverError, flow
from cem_dolfinx.case import channel_field, load_case

STEP, OPM_STEP = 1e-3, 0.03  # in the factors' logarithms; OPM writes single precision


def weights_for(reports: list[flow.StepReport], seed: int = 0) -> dict[str, dict[str, np.ndarray]]:
    rng, weights = np.random.default_rng(seed), {}
    for kind in ("well_pressures", "well_rates", "probe_pressures"):
        table = {
            n: np.array([getattr(r, kind)[n] for r in reports]) for n in getattr(reports[0], kind)
        }
        values = np.nan_to_num(np.array(list(table.values())))
        if size := values.size and (np.abs(values).max() if "rates" in kind else np.ptp(values)):
            weights[kind] = {
                name: rng.uniform(0, 1, len(reports)) * np.isfinite(each) / size
                for name, each in table.items()
            }
    return weights


def total(reports: list[flow.StepReport], weights: dict) -> float:
    return sum(
        each @ np.nan_to_num([getattr(report, kind)[name] for report in reports])
        for kind, named in weights.items()
        for name, each in named.items()
    )


def against_differences(path: Path, seed: int) -> float:
    """In one random direction of all factors, over the root of the sum of the terms' squares."""
    model = load_case(path, ["time.tolerance=off"]).model
    run, rng = flow.Reservoir(model).fine_run(), np.random.default_rng(seed)
    weights = weights_for(run.finish())
    found = run.gradient(**weights)
    cells = rng.normal(size=(2, *model.grid.cells))
    named = [{name: rng.normal() for name in each} for each in (found.faults, found.wells)]

    def moved(h: float) -> float:
        by_name = ({name: np.exp(h * move) for name, move in each.items()} for each in named)
        return total(
            run.rerun(factors=flow.Factors(*np.exp(h * cells), *by_name)).finish(), weights
        )

    terms = [*(cells * [found.permeability, found.pore_volume]).ravel()]
    for moves, slopes in zip(named, (found.faults, found.wells), strict=True):
        terms += [move * slopes[name] for name, move in moves.items()]
    difference = (moved(STEP) - moved(-STEP)) / (2 * STEP)
    return abs(sum(terms) - difference) / max(np.linalg.norm(terms), 1e-6)


def against_opm(path: Path) -> float:
    """Of the wells' pressures while they flow, by a factor on all of the permeability."""
    run = flow.Reservoir(load_case(path, ["time.tolerance=off"]).model).fine_run()
    reports, totals = run.finish(), []
    weights = {
        name: np.array([np.sign(r.well_rates[name]) for r in reports])
        for name in reports[0].well_rates
    }
    for factor in np.exp([OPM_STEP, -OPM_STEP]):
        edit = "".join(f" PERM{axis} {factor} /\n" for axis in "XYZ")
        text = re.sub(r"\n(EDIT|PROPS)\n", rf"\nMULTIPLY\n{edit}/\n\1\n", path.read_text(), count=1)
        (edited := path.with_name("EDITED.DATA")).write_text(text)
        found = simulate_deck(edited, path.parent, len(reports), *OPTIONS).well_pressures
        totals.append(sum(each @ found[name] for name, each in weights.items()))
    ours = run.gradient(well_pressures=weights).permeability.sum()
    return abs(ours - np.subtract(*totals) / (2 * OPM_STEP)) / abs(ours) if ours else np.nan


def decks(options: argparse.Namespace) -> None:
    misfits: dict[int, float] = {}
    for seed in range(options.first, options.first + options.count):
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "MODEL.DATA").write_text(RandomDeck(seed).text)
            try:
                misfits[seed] = against_differences(path, seed)
                if seed < options.first + options.opm:
                    print(f"{seed}: {against_opm(path):.2g} from OPM Flow's difference", flush=True)
            except (InputError, SolverError, RuntimeError) as error:
                print(f"{seed}: {type(error).__name__}: {str(error)[:90]}", flush=True)
    beyond = {seed: f"{misfit:.2g}" for seed, misfit in misfits.items() if not misfit <= 1e-4}
    print(
        f"{len(misfits)} decks: median {np.median([*misfits.values()]):.2g}; above 1e-4: {beyond}"
    )


def cost(options: argparse.Namespace) -> None:
    """Warm runs. A model with no well gets a probe in its middle."""
    case = load_case(options.model, options.set)
    middle = {"middle": tuple(slice(n // 2, n // 2 + 1) for n in case.model.grid.cells)}
    reservoir = flow.Reservoir(
        case.model if case.model.wells else replace(case.model, probes=middle)
    )
    weights, fine = None, None
    show = MPI.COMM_WORLD.rank == 0
    if show:
        header(case.path.name, "Run (s)", "Gradient (s)", "Permeability", "Pore volume")
    for title, first in (
        ("Fine", reservoir.fine_run()),
        ("Multiscale", reservoir.multiscale_run(case.multiscale)),
    ):
        first.advance()
        first.gradient(
            **weights_for([first.rerun().advance()]) or {"probe_pressures": {"middle": 1.0}}
        )
        run, times = first.rerun(), [time.perf_counter()]
        reports = run.finish()
        times.append(time.perf_counter())
        found = run.gradient(**(weights := weights or weights_for(reports)))
        times.append(time.perf_counter())
        fine = fine or found
        pairs = (found.permeability, fine.permeability), (found.pore_volume, fine.pore_volume)
        if show:
            row(title, *np.diff(times), *(np.abs(a - b).sum() / np.abs(b).sum() for a, b in pairs))


def memory(options: argparse.Namespace) -> None:
    cells, day = (200, 200), 86400.0
    well = flow.Well("W", np.s_[60:61, 90:91], 0.1, (flow.WellControl(rate=-5 / day),))
    rock = flow.Rock(1e-15 * channel_field(cells, contrast=100, seed=1), 0.2, compressibility=4e-10)
    model = flow.FlowModel(
        flow.Grid.uniform(cells, 10.0, thickness=10.0),
        rock,
        flow.Fluid(1e-3, 1e-9, 1000.0, 2e7),
        2e7,
        (100 * day / options.steps,) * options.steps,
        wells=(well,),
        scheme="two-point",
    )
    run = flow.Reservoir(model).multiscale_run()
    run.finish()
    slope = run.gradient(well_pressures={"W": 1 / options.steps}).permeability.sum()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{options.steps} steps: a peak of {peak:.0f} MB; the derivative is {slope:.4g} Pa")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["decks", "cost", "memory"])
    parser.add_argument("model", nargs="?", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--first", type=int, default=9000, help="the first seed")
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--opm", type=int, default=0, help="how many decks OPM Flow runs too")
    parser.add_argument("--steps", type=int, default=100)
    options = parser.parse_args()
    if options.what == "cost" and options.model is None:
        parser.error("cost needs a deck or a case file")
    warnings.filterwarnings("ignore", "" if options.what == "decks" else "the steps are too long")
    {"decks": decks, "cost": cost, "memory": memory}[options.what](options)


if __name__ == "__main__":
    main()
