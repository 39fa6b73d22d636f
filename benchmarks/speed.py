"""The multiscale solver beside its rivals: the fine solver, Krylov reduction, and OPM Flow.

    python benchmarks/speed.py                       # every part, on seeded channels in 64^3 cells
    python benchmarks/speed.py --only rivals CASE.toml --set multiscale.layers=1

Run nothing else meanwhile.
"""

import argparse
import importlib.util
import json
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from opm_flow import simulate
from running import channel_case, header, launch, row, run

from cem_dolfinx.case import load_case

# Links, and tolerances for the first and the later ones: the cheapest found for each accuracy.
_KRYLOV = {"0.005": (4, (1e-4, 1e-2)), "0.02": (3, (2e-3, 1e-1))}
_WELL_COUNTS = 5, 25, 100


@dataclass
class Bench:
    """The given case, or generated ones. Fields pass between the runs through `folder`."""

    given: Path | None
    overrides: list[str]
    ranks: int
    cells: int
    folder: Path

    def case(self, drive: str = "sources") -> Path:
        return self.given or channel_case(self.folder, (self.cells,) * 3, 1e4, drive)

    def timed(self, method: str, case: Path, formulation: str, **arguments: object) -> dict:
        overrides = [*self.overrides, f"solver.formulation={formulation}"]
        given = json.dumps(arguments | {"overrides": overrides})
        launch(
            self.ranks, Path(__file__).with_name("timed_run.py"), method, case, self.folder, given
        )
        return json.loads((self.folder / "result.json").read_text())

    def krylov(self, case: Path, accuracy: str) -> dict:
        links, rtols = _KRYLOV[accuracy]
        return self.timed("krylov", case, "density", links=links, rtols=rtols)


def payoff(found: dict, fine: dict, kind: str) -> int | str:
    """The number of scenarios from which a method beats one cold fine run and then warm ones."""
    gain = fine[kind] - found[kind]
    lead = found["offline"] - (fine["first"] - fine["again"])
    return max(math.floor(lead / gain) + 1, 1) if gain > 0 else "never"


def rivals(bench: Bench) -> None:
    header(
        *("Method", "Offline (s)", "First run (s)", "Each further run (s)", "With every field (s)"),
        *("`energy`", "On other rates", "Pays off from", "Memory (GB)"),
    )
    case = bench.case()
    for formulation in ("pressure", "density"):
        fine = bench.timed("fine", case, formulation)
        times = (fine[kind] for kind in ("first", "again", "fields"))
        row(f"Fine, {formulation}", None, *times, None, None, None, fine["memory"])
        methods = {f"Multiscale, {formulation}": bench.timed("multiscale", case, formulation)}
        if formulation == "density":
            methods["Krylov, density"] = bench.krylov(case, "0.005")
        for name, found in methods.items():
            times = found["offline"], found.get("first", found["again"]), found["again"]
            errors = found["own"]["energy"], found["other"]["energy"]
            scenarios = payoff(found, fine, "again")
            row(name, *times, found["fields"], *errors, scenarios, found["memory"])


def steps(bench: Bench, pairs: int = 9) -> None:
    """The median of several pairs of further runs, with the least and the greatest ratio."""
    header(
        *("Fine (s)", "Multiscale (s)", "Its sampled check (s)", "Its first run (s)", "`energy`"),
        *("Ratio", "Least", "Greatest", "Ratio without the check"),
    )
    found = bench.timed("steps", bench.case(), "pressure", pairs=pairs)
    fine, ours, check = times = np.transpose(found["times"])
    ratios = np.percentile(fine / ours, [50, 0, 100])
    bare = np.median(fine / (ours - check))
    row(*np.median(times, axis=1), found["first"], found["energy"], *ratios, bare)


def wells(bench: Bench) -> None:
    header(
        *("Wells", "Method", "Offline (s)", "Each further run (s)", "`energy`", "On other rates"),
        *("Wells' pressures, on either", "Memory (GB)"),
    )
    for count in [None] if bench.given else _WELL_COUNTS:
        case = bench.case(f"{count} wells")
        fine = bench.timed("fine", case, "density")
        row(count, "Fine, density", None, fine["again"], None, None, None, fine["memory"])
        methods = {"Multiscale": bench.timed("multiscale", case, "density")}
        for name, found in (methods | {"Krylov": bench.krylov(case, "0.02")}).items():
            own, other = found["own"], found["other"]
            errors = (
                own["energy"],
                other["energy"],
                own["wells"] and max(own["wells"], other["wells"]),
            )
            row(count, name, found["offline"], found["again"], *errors, found["memory"])


def placement(bench: Bench, count: int = 200, checked: int = 10) -> None:
    header("Candidates", "Each (s)", "Warm fine run (s)", "Ratio")
    found = bench.timed(
        "placement", bench.case("100 wells"), "density", count=count, checked=checked
    )
    times = found["each"], found["fine"], found["fine"] / found["each"]
    row(count, *times)
    header("Difference from a better basis", "Error against the fine solver")
    for pair in zip(found["gaps"], found["errors"], strict=True):
        row(*pair)


def loading(bench: Bench) -> None:
    header("Building (s)", "Loading (s)")
    settings = {"method": "cem", "ranks": bench.ranks, "basis": bench.folder / "basis"}
    runs = [run(bench.case(), *bench.overrides, **settings) for _ in range(2)]
    row(*(summary["cem"]["offline_seconds"] for summary in runs))


def opm(bench: Bench) -> None:
    """One rank against one rank."""
    if importlib.util.find_spec("opm") is None or not importlib.util.find_spec("opm.simulators"):
        print('\nOPM Flow is skipped: it needs pip install ".[benchmarks]"')
        return
    model = load_case(bench.case(), bench.overrides).model
    if model.boundary or model.fractures:
        print("\nOPM Flow is skipped: the deck writer knows only closed boxes without fractures")
        return
    with tempfile.TemporaryDirectory() as folder:
        seconds = simulate(model, Path(folder)).seconds
    header("One rank", "Offline (s)", "Run (s)", "OPM Flow / run")
    row("OPM Flow", None, seconds, 1.0)
    summary = run(bench.case(), *bench.overrides, ranks=1)
    fine, ours = summary["fine"]["seconds"], summary["cem"]
    row("Fine", None, fine, seconds / fine)
    row(
        "Multiscale",
        ours["offline_seconds"],
        ours["online_seconds"],
        seconds / ours["online_seconds"],
    )


def main() -> None:
    parts = {part.__name__: part for part in (rivals, steps, wells, placement, loading, opm)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--cells", type=int, default=64, help="along each side of a generated case")
    parser.add_argument("--only", choices=list(parts))
    options = parser.parse_args()
    if options.case and not options.only and not load_case(options.case, options.set).model.wells:
        del parts["wells"], parts["placement"]
    for name in [options.only] if options.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](
                Bench(options.case, options.set, options.ranks, options.cells, Path(folder))
            )


if __name__ == "__main__":
    main()
