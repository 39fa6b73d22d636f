"""Errors against the fine grid: of the default settings, the estimator, and each tolerance.

python benchmarks/accuracy.py [given|defaults|estimator|tolerance|long]
"""

import argparse
import re
import resource
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from running import CASES, channel_case, header, row, run, shared_case

from cem_dolfinx.case import load_case
from cem_dolfinx.flow import ErrorNorms, Reservoir, Schedule

_SMALL = ("small_sources", "small_drop", "spe10_layer1", "spe10_layer36")
_CONTRASTS = (1e2, 1e4, 1e6, 1e8)


def as_given(folder: Path) -> None:
    header("Case", "`l2`", "`l2_change`", "`energy`", "Newton iterations", "Mass balance")
    for name in _SMALL:
        summary = run(shared_case(name))
        most, balance = max(summary["cem"]["newton_iterations"]), summary["cem"]["mass_balance"]
        row(f"`{name}`", *summary["errors"].values(), f"≤ {most}", balance)


def with_defaults(folder: Path) -> None:
    header("Case", "Blocks", "Layers", "Unknowns", "`l2_change`", "`energy`")
    cases = [_without_settings(name, folder) for name in (*_SMALL, "example1", "example4")]
    for case in (*cases, *_spe10_variants(folder), *_channels(folder, (32, 32, 32))):
        summary = run(case)
        cem, errors = summary["cem"], summary["errors"]
        blocks = " × ".join(map(str, cem["coarse_cells"]))
        row(case.stem, blocks, cem["layers"], cem["dofs"], errors["l2_change"], errors["energy"])


def estimator(folder: Path) -> None:
    """The estimate over the true error. Enrichment asks for a quarter of the error before it."""
    header("Case", *(f"{layers} layers: before, after" for layers in (1, 2, 3, 4)))
    cases = *map(shared_case, (*_SMALL, "example3")), *_channels(folder, (24, 24, 24))
    with ThreadPoolExecutor(2) as pool:  # nothing is timed, so two serial runs share the machine
        results = [[pool.submit(_effectivities, case, n) for n in (1, 2, 3, 4)] for case in cases]
        for case, cells in zip(cases, results, strict=True):
            row(case.stem, *(cell.result() for cell in cells))


def _effectivities(case: Path, layers: int) -> str:
    settings = f"multiscale.layers={layers}", "multiscale.estimate=true"
    with tempfile.TemporaryDirectory() as basis:
        before = run(case, *settings, ranks=1, basis=Path(basis))
        tolerance = f"multiscale.tolerance={before['errors']['energy'] / 4}"
        after = run(case, *settings, tolerance, ranks=1, basis=Path(basis))
    ratios = (s["cem"]["estimated_energy_error"] / s["errors"]["energy"] for s in (before, after))
    return ", ".join(f"{ratio:.2f}" for ratio in ratios)


def tolerances(folder: Path) -> None:
    header(
        *("Case", "Setting", "`energy`", "Estimate", "Functions added"),
        *("Online / fine, pressure", "Online / fine, density"),
    )
    settings = ("estimate=false", "estimate=true", "tolerance=1e-2", "tolerance=1e-3")
    for name in (*_SMALL, "example3", "example1"):
        layers = ["multiscale.layers=1"] * (name == "example1")
        for setting in settings:
            pressure, density = (
                run(
                    shared_case(name),
                    *layers,
                    f"multiscale.{setting}",
                    f"solver.formulation={formulation}",
                    basis=folder / name,
                )
                for formulation in ("pressure", "density")
            )
            error = max(summary["errors"]["energy"] for summary in (pressure, density))
            added = sum(each["added"] for each in pressure["cem"].get("enrichment", []))
            costs = (s["cem"]["online_seconds"] / s["fine"]["seconds"] for s in (pressure, density))
            row(
                name,
                f"`{setting}`",
                error,
                pressure["cem"]["estimated_energy_error"],
                added,
                *costs,
            )


def long_run(folder: Path) -> None:
    """200 steps with a tolerance, on one rank. Each rate changes at random every third step."""
    case = load_case(shared_case("spe10_layer1"), ["time.steps=200", "multiscale.tolerance=1e-3"])
    random, times = np.random.default_rng(0), tuple(3 * case.model.step_sizes[0] * np.arange(67))
    sources = tuple(
        replace(source, rate=Schedule(times, tuple(source.rate * random.uniform(0, 1, 67))))
        for source in case.model.sources
    )
    reservoir = Reservoir(replace(case.model, sources=sources))
    multiscale, fine = reservoir.multiscale_run(case.multiscale), reservoir.fine_run()
    errors = ErrorNorms(reservoir)
    header("Step", "Unknowns", "Peak memory (MB)", "`energy`")
    for step in range(1, 201):
        multiscale.advance()
        fine.advance()
        errors.add(multiscale, fine)
        if step in (1, 25, 50, 100, 150, 200):
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1.024e-3
            row(step, multiscale.space.dimension, memory, errors.summary()["energy"])


def _channels(folder: Path, cube: tuple[int, ...]) -> Iterator[Path]:
    for cells in ((100, 100), cube):
        for drive in ("sources", "drop", "wells"):
            yield from (channel_case(folder, cells, contrast, drive) for contrast in _CONTRASTS)


def _without_settings(name: str, folder: Path, changes: dict[str, str] | None = None) -> Path:
    """A shared case without its `[multiscale]` table, and with some patterns replaced."""
    text = shared_case(name.partition(",")[0]).read_text().partition("[multiscale]")[0]
    for pattern, replacement in (changes or {}).items():
        text, count = re.subn(pattern, replacement, text)
        assert count, f"{name} has no {pattern}"
    path = folder / f"{name}.toml"
    path.write_text(text.replace('"../data/', f'"{CASES.parent.as_posix()}/data/'))
    return path


def _spe10_variants(folder: Path) -> Iterator[Path]:
    porosity = 'porosity = { file = "../data/spe10_layer1_porosity.npy" }'
    yield _without_settings("spe10_layer1, real porosity", folder, {"porosity = 0.2": porosity})
    changes = {
        r"\[60, 220\]": "[60, 220, 10]",
        '"20 m"': '["20 ft", "10 ft", "2 ft"]',
        r'permeability = (.*)"kx", select = ":, :, 0"(.*)': (
            r'permeability = \1"kx", select = ":, :, 35:45"\2\n'
            r'permeability_z = \1"kz", select = ":, :, 35:45"\2'
        ),
        r'cells = "(.*)"': r'cells = "\1, :"',
    }
    yield _without_settings("spe10_layer1, moved to layers 36 to 45", folder, changes)


if __name__ == "__main__":
    parts = {"given": as_given, "defaults": with_defaults}
    parts |= {"estimator": estimator, "tolerance": tolerances, "long": long_run}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=list(parts))
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
