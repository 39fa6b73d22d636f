"""What the benchmarks share: running a case through the command, and printing Markdown tables."""

import atexit
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from cem_dolfinx.case import channel_field

CASES = Path(__file__).resolve().parents[2] / "shared" / "cases"
# For more ranks than cores: a waiting rank should leave its core to one that works.
SHARING_CORES = {
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

_CHANNEL_CASE = """
[grid]
cells = {cells}
cell_size = "20 m"

[rock]
permeability = {{ file = "{field}", unit = "mD" }}
porosity = 0.2

[fluid]
viscosity = "5 cP"
compressibility = "1e-8 1/Pa"
reference_density = "850 kg/m^3"
reference_pressure = "200 bar"

[time]
step = "7 day"
steps = 25
"""
_PRESSURE_DROP = """
[initial]
pressure = { xmin = "216 bar", xmax = "200 bar" }

[boundary]
xmin = { pressure = "216 bar" }
xmax = { pressure = "200 bar" }
"""
# The cells along a side, the contrast and the drive of a generated case that stands in for each.
_STAND_INS = {
    "example1": (64, 1e4, "sources"),
    "example2": (64, 1e4, "drop"),
    "example3": (32, 1.0, "drop"),
    "small_sources": (32, 1e4, "sources"),
    "small_drop": (32, 1e4, "drop"),
}


def shared_case(name: str) -> Path:
    """One of the project's benchmark cases, or else a generated one of the same kind."""
    path = CASES / f"{name}.toml"
    if path.exists():
        return path
    if name not in _STAND_INS:
        sys.exit(f"error: the case {name} needs SPE10, which is not in a clone. Write it as {path}")
    print(f"{name}: on generated rock", file=sys.stderr)
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    side, contrast, drive = _STAND_INS[name]
    path = channel_case(folder, (side,) * 3, contrast, drive).rename(folder / path.name)
    text = path.read_text().replace('file = "', f'file = "{folder.as_posix()}/')
    path.write_text(text + (_fractures(side) if name == "example3" else ""))
    return path


def _fractures(side: int, count: int = 12) -> str:
    rng, text = np.random.default_rng(7), ""
    for number in range(count):
        lower = rng.integers(1, side // 2, 3)
        upper = lower + rng.integers(side // 4, side // 2, 3)
        lower[number % 3] = upper[number % 3] = rng.integers(1, side)
        text += f"[[fractures]]\nfrom = {lower.tolist()}\nto = {upper.tolist()}\n"
        text += 'aperture = "5 mm"\npermeability = "1e9 mD"\n'
    return text


def channel_case(folder: Path, cells: tuple[int, ...], contrast: float, drive: str) -> Path:
    """Write a case on a seeded channel field.

    `drive` is "sources" (a five-spot), "drop", "wells" (three, each in a cell of a channel), or
    "N wells" (so many in 3-D, at seeded places, injecting and producing in turn).
    """
    name = f"{len(cells)}-D {drive}, {cells[0]} cells a side, contrast {contrast:.0e}"
    field = channel_field(cells, contrast=contrast, seed=7)
    np.save(folder / f"{name}.npy", field)
    text = _CHANNEL_CASE.format(cells=list(cells), field=f"{name}.npy")
    if drive == "drop":
        text += _PRESSURE_DROP
    elif drive == "wells":
        places = np.random.default_rng(7).permutation(np.argwhere(field == field.max()))
        text += '[initial]\npressure = "216 bar"\n'
        controls = 'rate = "5 m^3/day"', 'rate = "-3 m^3/day"', 'pressure = "215 bar"'
        for number, (place, control) in enumerate(zip(places, controls, strict=False)):
            text += f'[[wells]]\nname = "W{number}"\ncells = "{", ".join(map(str, place))}"\n'
            text += f'radius = "0.1 m"\n{control}\n'
    elif drive.endswith(" wells"):
        text += '[initial]\npressure = "216 bar"\n'
        places = np.random.default_rng(7).permutation(cells[0] * cells[1])[: int(drive.split()[0])]
        for number, (i, j) in enumerate(divmod(place, cells[1]) for place in places):
            text += f'[[wells]]\nname = "W{number}"\nradius = "0.1 m"\n'
            text += f'cells = "{i}, {j}, {cells[2] * 5 // 16}:{cells[2] * 15 // 32}"\n'
            text += f'rate = "{50 * (-1) ** number} m^3/day"\n'
    else:
        depth, rate = (", :", 10.0 * cells[2]) if len(cells) == 3 else ("", 0.5)
        middle = f"{cells[0] // 2}, {cells[1] // 2}"
        text += '[initial]\npressure = "216 bar"\n'
        for place, share in (("0, 0", 1), ("0, -1", 1), ("-1, 0", 1), ("-1, -1", 1), (middle, -4)):
            text += f'[[sources]]\ncells = "{place}{depth}"\nrate = "{share * rate} m^3/day"\n'
    path = folder / f"{name}.toml"
    path.write_text(text)
    return path


def run(
    case: Path, *overrides: str, method: str = "both", ranks: int = 2, basis: Path | None = None
) -> dict[str, Any]:
    """The summary of `cem-dolfinx run`. Each run is a new process, with its own peak memory."""
    with tempfile.TemporaryDirectory() as out:
        options = ["--out", out, "--method", method, *(["--basis", basis] if basis else [])]
        options += [f"--set={override}" for override in ("output.every=0", *overrides)]
        launch(ranks, "-m", "cem_dolfinx", "run", case, *options)
        summary: dict[str, Any] = json.loads(Path(out, "summary.json").read_text())
    return summary


def launch(ranks: int, *arguments: Any) -> None:
    """Run Python under `mpiexec`, and end the benchmark if that fails."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        sys.exit(f"{command} failed with status {done.returncode}:\n{done.stdout}{done.stderr}")


def header(*titles: str) -> None:
    print(f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|", flush=True)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(_shown, cells))} |", flush=True)


def _shown(cell: object) -> str:
    if isinstance(cell, float):
        if abs(cell) >= 100:
            return f"{cell:,.0f}"
        return f"{cell:.3g}" if abs(cell) >= 0.1 else f"{cell:.1e}".replace("e-0", "e-")
    return f"{cell:,}" if isinstance(cell, int) else "" if cell is None else str(cell)
