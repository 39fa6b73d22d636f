"""The multiscale solver beside its rivals: the tuned fine solver, and OPM Flow.

    python benchmarks/speed.py                 # example1, with one layer
    python benchmarks/speed.py CASE.toml --set multiscale.layers=2

Run nothing else meanwhile. A multiscale run and its fine rival take their steps in turn in one
process, so the machine's noise falls on both.
"""

import argparse
import importlib.util
import math
import tempfile
from pathlib import Path

from opm_flow import simulate
from running import header, row, run, shared_case

from cem_dolfinx.case import load_case
from cem_dolfinx.flow import ErrorNorms, Reservoir


def payoff(offline: float, online: float, rival: float) -> int | str:
    """The number of scenarios from which building the basis saves time."""
    return math.ceil(offline / (rival - online)) if online < rival else "never"


def against_the_fine_solver(case: Path, overrides: list[str], ranks: int) -> None:
    header(
        *("Formulation", "`energy`", "Fine (s)", "Offline (s)", "Online (s)"),
        *("Offline / fine", "Fine / online", "Scenarios to pay off"),
    )
    for formulation in ("pressure", "density"):
        summary = run(case, *overrides, f"solver.formulation={formulation}", ranks=ranks)
        offline, online = summary["cem"]["offline_seconds"], summary["cem"]["online_seconds"]
        fine = summary["fine"]["seconds"]
        row(
            *(formulation, summary["errors"]["energy"], fine, offline, online),
            *(offline / fine, fine / online, payoff(offline, online, fine)),
        )


def memory_and_loading(case: Path, overrides: list[str], ranks: int) -> None:
    header("Formulation", "Fine (MB)", "Multiscale (MB)", "Loading / building")
    for formulation in ("pressure", "density"):
        chosen = *overrides, f"solver.formulation={formulation}"
        with tempfile.TemporaryDirectory() as basis:
            built, loaded = (
                run(case, *chosen, method="cem", ranks=ranks, basis=Path(basis)) for _ in range(2)
            )
        fine = run(case, *chosen, method="fine", ranks=ranks)
        loading = loaded["cem"]["offline_seconds"] / built["cem"]["offline_seconds"]
        row(formulation, fine["peak_memory_mb"], built["peak_memory_mb"], loading)


def between_formulations(case: Path, overrides: list[str], ranks: int) -> None:
    """On one rank, whatever `ranks` is."""
    given = load_case(case, overrides)
    reservoir = Reservoir(given.model)
    with tempfile.TemporaryDirectory() as basis:
        density, pressure = (
            reservoir.multiscale_run(given.multiscale, formulation=formulation, basis=basis)
            for formulation in ("density", "pressure")
        )
    difference = ErrorNorms(reservoir)
    for _ in given.model.step_sizes:
        density.advance()
        pressure.advance()
        difference.add(density, pressure)
    header("Density against pressure: `l2`", "`l2_change`", "`energy`")
    row(*difference.summary().values())


def against_opm(case: Path, overrides: list[str], ranks: int) -> None:
    """One rank against one rank, whatever `ranks` is."""
    if importlib.util.find_spec("opm") is None or not importlib.util.find_spec("opm.simulators"):
        print('\nOPM Flow is skipped: it needs pip install ".[benchmarks]"')
        return
    model = load_case(case, overrides).model
    if model.boundary or model.fractures:
        print("\nOPM Flow is skipped: the deck writer knows only closed boxes without fractures")
        return
    with tempfile.TemporaryDirectory() as folder:
        opm = simulate(model, Path(folder)).seconds
    header("One rank", "Offline (s)", "Run (s)", "OPM Flow / run", "Scenarios to beat OPM Flow")
    row("OPM Flow", None, opm, 1.0, None)
    for formulation in ("pressure", "density"):
        summary = run(case, *overrides, f"solver.formulation={formulation}", ranks=1)
        offline, online = summary["cem"]["offline_seconds"], summary["cem"]["online_seconds"]
        fine = summary["fine"]["seconds"]
        row(f"Fine, {formulation}", None, fine, opm / fine, None)
        row(
            f"Multiscale, {formulation}",
            offline,
            online,
            opm / online,
            payoff(offline, online, opm),
        )


PARTS = {"fine": against_the_fine_solver, "memory": memory_and_loading, "opm": against_opm}
PARTS["formulations"] = between_formulations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--only", choices=list(PARTS))
    options = parser.parse_args()
    overrides = options.set if options.case else ["multiscale.layers=1", *options.set]
    for name, part in PARTS.items():
        if options.only in (None, name):
            part(options.case or shared_case("example1"), overrides, options.ranks)


if __name__ == "__main__":
    main()
