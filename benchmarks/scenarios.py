"""Nonlinear scenarios against warm fine runs, on a case whose wells hold pressures.

    mpiexec -n 2 python benchmarks/scenarios.py CASE.toml [--set KEY=VALUE ...]

A scenario holds each well at a pressure from 40 to 240 bar, and draws again every six steps. The
first call trains the model. The second is timed, with its checks and its fallbacks, and its first
scenarios are compared with fine runs. With `--outside`, the last well is shut in those, and
further scenarios open it, or hold the others far outside the training.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from cem_dolfinx import CemWarning
from cem_dolfinx.case import load_case
from cem_dolfinx.flow import Reservoir, WellControl

BAR, COMM, HELD_STEPS = 1e5, MPI.COMM_WORLD, 6
OUTSIDE = (10, 35, 0), (245, 280, 0), (40, 240, 0.1), (10, 280, 0), (40, 240, -0.02)  # bar; rate


def drawn(model, count, seed, low=40.0, high=240.0):
    steps, random = len(model.step_sizes), np.random.default_rng(seed)
    values = random.uniform(low, high, (count, -(-steps // HELD_STEPS), len(model.wells)))
    is_open = [well.controls[0].rate is None for well in model.wells]
    return BAR * values.repeat(HELD_STEPS, axis=1)[:, :steps] * is_open


def controls(model, values):
    starts = np.cumsum([0.0, *model.step_sizes[:-1]])
    kinds = ["pressure" if well.controls[0].rate is None else "rate" for well in model.wells]
    return {
        well.name: [WellControl(t, **{kind: value}) for t, value in zip(starts, own, strict=True)]
        for well, kind, own in zip(model.wells, kinds, values.T, strict=True)
    }


def energy(model, pressure):
    """The integral of permeability |grad p|^2 over a grid of even cells, by Gauss's rule."""
    total, points = 0.0, 0.5 + np.array([-1, 1]) / np.sqrt(12)
    for axis, widths in enumerate(model.grid.spacing):
        slopes = [np.diff(pressure, axis=axis) / widths[0]]
        for other in set(range(pressure.ndim)) - {axis}:
            pairs = [(np.delete(s, -1, other), np.delete(s, 0, other)) for s in slopes]
            slopes = [(1 - t) * a + t * b for a, b in pairs for t in points]
        total += np.sum(model.rock.permeability * np.mean(np.square(slopes), axis=0))
    return total


def compared(model, fine, pressures, found, number):
    """The seconds of a fine run, the energy error, and the rates' over the largest rate."""
    run, squares, rates = fine.rerun(well_controls=controls(model, pressures)), np.zeros(2), []
    for step in range(len(model.step_sizes)):
        rates.append(list(run.advance().well_rates.values()))
        exact, ours = run.pressure(), found.pressure(number, step)
        if COMM.rank == 0:
            squares += energy(model, ours - exact), energy(model, exact)
    misses = np.abs(np.array(list(found.well_rates.values()))[:, number].T - rates)
    squares, sizes = COMM.bcast(squares), np.abs(rates)
    flows = sizes.any(axis=0)
    by_well = (misses.max(axis=0)[flows] / sizes.max(axis=0)[flows]).max()
    seconds = run.summary()["seconds"]
    return seconds, np.sqrt(squares[0] / squares[1]), misses.max() / sizes.max(), by_well


def timed(call):
    COMM.Barrier()
    start = time.perf_counter()
    result = call()
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def show(text):
    if COMM.rank == 0:
        print(text, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", type=Path)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--count", type=int, default=100, help="scenarios in each call")
    parser.add_argument("--compared", type=int, default=2, help="warm fine runs")
    parser.add_argument("--outside", type=int, default=0, help="scenarios beyond the training")
    parser.add_argument("--tolerance", type=float, default=0.03)
    options = parser.parse_args()
    case = load_case(options.case, options.set)
    model = case.model
    if options.outside:
        shut = replace(model.wells[-1], controls=(WellControl(rate=0.0),))
        model = replace(model, wells=(*model.wells[:-1], shut))
    reservoir = Reservoir(model)

    run, basis = timed(lambda: reservoir.multiscale_run(case.multiscale))
    seconds = []
    for seed in (1, 2):
        pressures = drawn(model, options.count, seed)
        found, spent = timed(
            lambda p=pressures: run.scenarios(well_pressures=p, tolerance=options.tolerance)
        )
        seconds.append(spent)
        show(
            f"call {seed}: {spent:.1f} s, {np.sum(~found.reduced)} multiscale runs, indicators "
            f"{found.indicators.min():.4f} to {found.indicators.max():.4f}"
        )

    fine = reservoir.fine_run().rerun(well_controls=controls(model, pressures[-1]))
    fine.finish()
    cold = fine.summary()
    show(f"basis {basis:.1f} s, cold fine run {cold['seconds']:.1f} s")
    show(f"mass balance of the fine run {cold['mass_balance']:.1e}")
    show(f"the basis and the first call: {(basis + seconds[0]) / cold['seconds']:.1f} cold runs")
    for number in range(options.compared):
        warm, error, rates, by_well = compared(model, fine, pressures[number], found, number)
        show(
            f"scenario {number}: {warm * options.count / seconds[1]:.0f} times faster than a warm "
            f"run of {warm:.1f} s; energy error {error:.4f}, indicator "
            f"{found.indicators[number]:.4f}, rates {rates:.4f} ({by_well:.4f} of a well's own)"
        )

    usual = np.abs(found.well_rates[model.wells[0].name]).mean()
    for number in range(options.outside):
        low, high, rate = OUTSIDE[number % len(OUTSIDE)]
        values = drawn(model, 1, 100 + number, low, high)
        values[0, len(model.step_sizes) // 2 :, -1] = rate * usual * (1 + number / 4)
        with warnings.catch_warnings(record=True, action="always", category=CemWarning) as said:
            found = run.scenarios(
                well_pressures=values, well_rates=values, tolerance=options.tolerance
            )
        error = compared(model, fine, values[0], found, 0)[1]
        show(
            f"{low} to {high} bar, last well {values[0, -1, -1]:.2g} m3/s: reduced "
            f"{found.reduced[0]}, energy error {error:.4f}, indicator {found.indicators[0]:.4f}, "
            f"warned {bool(said)}"
        )


if __name__ == "__main__":
    main()
