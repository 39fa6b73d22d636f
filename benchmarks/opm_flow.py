"""OPM Flow on a deck, or on a flow model as water without gravity, always with their own steps.

OPM is under the GPL, and starts an MPI of its own, so it runs in another process.
"""

import importlib.util
import json
import re
import subprocess
import sys
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np
import resfo

from cem_dolfinx.flow import FlowModel, Well

BAR, DAY, MILLIDARCY = 1e5, 86400.0, 9.869233e-16

_OPTIONS = [
    "--enable-adaptive-time-stepping=false",
    "--threads-per-process=1",
    "--enable-async-ecl-output=false",
]
# `run` would ignore the options.
_PROGRAM = """
import sys
import opm.simulators
simulator = getattr(opm.simulators, sys.argv[1])(sys.argv[2], sys.argv[3:])
simulator.step_init()
while not simulator.check_simulation_finished():
    simulator.step()
sys.exit(simulator.step_cleanup())
"""
_READER = """
import json, sys
from opm.io.ecl import ESmry
summary = ESmry(sys.argv[1])
print(json.dumps({key: summary[key].tolist() for key in summary.keys()}))
"""
STRICT = "--tolerance-cnv=1e-6", "--tolerance-mb=1e-9"
_UNITS = {  # of a pressure, a volume of water, and one of gas
    "METRIC": (BAR, 1.0, 1.0),
    "FIELD": (6894.757293, 0.158987295, 28.316846592),
}


@dataclass(frozen=True)
class OpmResult:
    """By well, after each step, in SI units. A shut well has a pressure of 0."""

    seconds: float  # of the time steps, by OPM's own clock: without reading and set-up
    well_pressures: dict[str, np.ndarray]
    well_rates: dict[str, np.ndarray]  # into the rock; those that the summary leaves out are 0
    well_volumes: dict[str, np.ndarray] = field(default_factory=dict)  # since the start, likewise
    cell_pressures: dict[str, np.ndarray] = field(default_factory=dict)  # of BPR, by its key

    def misfits(self, pressures: dict, rates: dict) -> tuple[float, float]:
        """The largest differences: over the range of the pressures, and over the largest rate."""
        (theirs, ours), (their_rates, our_rates) = (
            np.array([list(own.values()), [other[name] for name in own]])
            for own, other in ((self.well_pressures, pressures), (self.well_rates, rates))
        )
        is_open = theirs > 0
        return (
            float(np.abs(ours - theirs)[is_open].max() / np.ptp(theirs[is_open])),
            float(np.abs(our_rates - their_rates).max() / np.abs(their_rates).max()),
        )


def require_opm(*inputs: Path) -> None:
    """End a benchmark that lacks OPM Flow or one of its inputs."""
    missing = [str(path) for path in inputs if not path.exists()]
    if not (importlib.util.find_spec("opm") and importlib.util.find_spec("opm.simulators")):
        missing.append('OPM Flow, from pip install ".[benchmarks]"')
    if missing:
        sys.exit(f"error: this benchmark needs {missing[0]}")


def simulate(model: FlowModel, folder: Path, *options: str) -> OpmResult:
    """Run a closed 3-D box with constant rates or well pressures."""
    (folder / "CASE.DATA").write_text(_deck(model))
    output = f"--enable-ecl-output={bool(model.wells)}".lower()
    return simulate_deck(folder / "CASE.DATA", folder, len(model.step_sizes), output, *options)


def simulate_deck(deck: Path, folder: Path, steps: int, *options: str) -> OpmResult:
    """Run a deck of water, or of gas and idle water, with the results in `folder`."""
    words = set(re.sub("--.*", "", deck.read_text()).partition("\nGRID")[0].split())
    is_gas = "GAS" in words and "OIL" not in words  # with oil, only the water is there
    simulator = "GasWaterSimulator" if is_gas else "OnePhaseSimulator"
    simulator = "BlackOilSimulator" if "OIL" in words else simulator
    options = *_OPTIONS, f"--output-dir={folder.resolve()}", *options
    log = _python(folder, _PROGRAM, simulator, str(deck.resolve()), *options)
    (folder / "log.txt").write_text(log)
    found = re.findall(r"Simulation time:\s*([\d.]+)", log)
    if not found:
        raise RuntimeError(f"OPM Flow did not finish:\n{log[-2000:]}")
    taken = int(re.findall(r"Number of timesteps:\s*(\d+)", log)[-1])
    if taken != steps:
        raise RuntimeError(f"OPM Flow took {taken} steps, not {steps}")
    summary = folder / f"{deck.stem.upper()}.SMSPEC"
    curves = _own_summary(summary) if summary.exists() else {}
    pressure, *volumes = _UNITS["FIELD" if "FIELD" in words else "METRIC"]
    phase, unit = "WG"[is_gas], volumes[is_gas] / DAY
    names = [key.removeprefix("WBHP:") for key in curves if key.startswith("WBHP:")]

    def inflow(kind: str, name: str) -> np.ndarray:
        ways = (curves.get(f"W{phase}{way}{kind}:{name}", np.zeros(steps)) for way in "IP")
        return unit * np.subtract(*ways)

    return OpmResult(
        float(found[-1]),
        {name: pressure * curves[f"WBHP:{name}"] for name in names},
        {name: inflow("R", name) for name in names},
        {name: inflow("T", name) * DAY for name in names},
        {key: pressure * values for key, values in curves.items() if key.startswith("BPR:")},
    )


def read_summary(path: Path) -> dict[str, np.ndarray]:
    curves = json.loads(_python(path.parent, _READER, path.name))
    return {key: np.array(values) for key, values in curves.items()}


def _own_summary(path: Path) -> dict[str, np.ndarray]:
    """The wells' and the cells' curves as `read_summary` gives them, without another process."""
    header = {name.strip(): values for name, values in resfo.read(path)}
    rows = [row for name, row in resfo.read(path.with_suffix(".UNSMRY")) if name == "PARAMS  "]
    wells, curves = header.get("WGNAMES", header.get("NAMES")).astype(str), {}
    columns = np.transpose(rows).astype(float)
    for n, keyword in enumerate(np.char.strip(header["KEYWORDS"].astype(str))):
        if keyword == "BPR":
            cell = np.unravel_index(header["NUMS"][n] - 1, header["DIMENS"][1:4], order="F")
            curves["BPR:" + ",".join(str(index + 1) for index in cell)] = columns[n]
        elif keyword.startswith("W"):
            curves[f"{keyword}:{wells[n].strip()}"] = columns[n]
    return curves


def _python(folder: Path, program: str, *arguments: str) -> str:
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=3600)
    if done.returncode:
        raise RuntimeError(f"OPM failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def _deck(model: FlowModel) -> str:
    grid, rock, fluid = model.grid, model.rock, model.fluid
    spacing = (*grid.spacing, np.array([grid.thickness]))[:3]
    nx, ny, nz = map(len, spacing)

    def field(keyword: str, values: object, unit: float = 1.0) -> str:
        flat = np.broadcast_to(values, grid.cells).ravel(order="F") / unit
        return _keyword(keyword, *flat)

    count = max(len(model.wells), 1)
    water = fluid.reference_pressure / BAR, 1, fluid.compressibility * BAR, fluid.viscosity * 1e3, 0
    sections = [
        "RUNSPEC\nMETRIC\nWATER\nNOGRAV\nUNIFOUT",
        _keyword("DIMENS", nx, ny, nz),
        _keyword("WELLDIMS", count, max(nx, ny, nz), 1, count),
        "GRID",
        *(_keyword(f"D{axis}V", *widths) for axis, widths in zip("XYZ", spacing, strict=True)),
        _keyword("TOPS", f"{nx * ny}*1000"),
        *(field(f"PERM{a}", rock.permeability_along(n), MILLIDARCY) for n, a in enumerate("XYZ")),
        field("PORO", rock.porosity),
        field("ACTNUM", rock.active),
        "PROPS",
        _keyword("PVTW", *water),
        _keyword("ROCK", fluid.reference_pressure / BAR, 0),
        _keyword("DENSITY", 800, fluid.reference_density, 1),
        "SOLUTION",
        field("PRESSURE", model.initial_pressure, BAR),
        "SUMMARY\nWBHP\n/\nWWIR\n/\nWWPR\n/\nSCHEDULE",
        *_sources(model, spacing),
        *(line for well in model.wells for line in _well(model, well)),
        _keyword("TSTEP", *(size / DAY for size in model.step_sizes)),
        "END\n",
    ]
    return "\n".join(sections)


def _keyword(name: str, *values: object) -> str:
    return "\n".join([name, *(v if isinstance(v, str) else f"{v:.9g}" for v in values), "/"])


def _cells(model: FlowModel, box: tuple[slice, ...]) -> list[tuple[int, ...]]:
    ranges = [range(n)[part] for n, part in zip(model.grid.cells, box, strict=True)]
    return list(product(*[*ranges, [0]][:3]))


def _sources(model: FlowModel, spacing: tuple[np.ndarray, ...]) -> list[str]:
    lines = []
    for source in model.sources:
        cells = _cells(model, source.cells)
        volumes = np.array([spacing[0][i] * spacing[1][j] * spacing[2][k] for i, j, k in cells])
        masses = source.rate * DAY * model.fluid.reference_density * volumes / volumes.sum()
        lines += [
            f"{i + 1} {j + 1} {k + 1} WATER {mass:.9g} /"
            for (i, j, k), mass in zip(cells, masses, strict=True)
        ]
    return ["SOURCE", *lines, "/"] if lines else []


def _well(model: FlowModel, well: Well) -> list[str]:
    (control,), cells, name = well.controls, _cells(model, well.cells), f"'{well.name}'"
    lines = ["WELSPECS", f"{name} 'G' {cells[0][0] + 1} {cells[0][1] + 1} 1* WATER /", "/"]
    lines.append("COMPDAT")
    for i, j, k in cells:
        place = f"{i + 1} {j + 1} {k + 1} {k + 1}"
        lines.append(f"{name} {place} OPEN 2* {2 * well.radius} 1* {well.skin} /")
    if control.rate is None:
        bars = control.pressure / BAR
        injects = control.pressure > model.initial_pressure
        mode = f"WATER OPEN BHP 2* {bars}" if injects else f"OPEN BHP 5* {bars}"
    else:
        daily, injects = abs(control.rate) * DAY, control.rate > 0
        mode = f"WATER OPEN RATE {daily} 1* 1e4" if injects else f"OPEN WRAT 1* {daily} 3* 1"
    return [*lines, "/", "WCONINJE" if injects else "WCONPROD", f"{name} {mode} /", "/"]
