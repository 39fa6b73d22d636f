"""The built-in cases that `cem-dolfinx example` writes out."""

import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cem_dolfinx.case import field_examples
from cem_dolfinx.case.faulted import faulted_grid
from cem_dolfinx.case.messages import suggest
from cem_dolfinx.case.synthetic import channel_field
from cem_dolfinx.errors import InputError
from cem_dolfinx.names import as_path

_PREAMBLE = """\
# {summary}.
# Paths are relative to this file. Indices start at 0, and ranges leave out their end.

version = 1

[grid]
cells = {cells}
cell_size = "20 m"  # or one length for each axis
{thickness}
[rock]
{permeability}
porosity = 0.2

[fluid]  # density = reference_density * exp(compressibility * (p - reference_pressure))
viscosity = "5 cP"
compressibility = "1e-8 1/Pa"
reference_density = "850 kg/m^3"
reference_pressure = "200 bar"

"""

_CLOSING = """
[time]
step = "7 day"  # or a list of step sizes
steps = 20

[multiscale]  # every key here has a default
coarse_cells = {blocks}  # blocks along each axis
modes = "auto"  # eigenfunctions in each block: a number, or as many as its channels need
layers = {layers}  # layers of blocks around each block: more are slower and more accurate
"""

_PRESSURE_DROP = """\
[initial]
pressure = { xmin = "216 bar", xmax = "200 bar" }  # linear along x

[boundary]  # a face that is not named is closed
xmin = { pressure = "216 bar" }
xmax = { pressure = "200 bar" }
"""

_CLOSED_BOX = """\
[initial]
pressure = "216 bar"

# There is no [boundary] table, so every face is closed.
"""

_SOURCES = "\n# A rate is positive into the rock, and is spread evenly over its cells." + "".join(
    f'\n[[sources]]\ncells = "{i}, {j}, :"\nrate = "{rate} m^3/day"\n'
    for i, j, rate in ((0, 0, 500), (47, 0, 500), (0, 47, 500), (47, 47, 500), (24, 24, -2000))
)

_FRACTURES = "\n# A fracture is a rectangle of cell faces between two grid nodes." + "".join(
    f'\n[[fractures]]\nfrom = {lower}\nto = {upper}\naperture = "5 mm"\npermeability = "1e9 mD"\n'
    for lower, upper in (
        ([1, 7, 3], [14, 7, 17]),
        ([9, 3, 10], [22, 19, 10]),
        ([17, 11, 2], [17, 22, 21]),
        ([4, 16, 13], [19, 16, 22]),
        ([2, 13, 5], [12, 22, 5]),
    )
)

_WELLS = """
# A well holds a rate, positive into the rock, or a bottom-hole pressure.
[[wells]]
name = "I1"
cells = "2, 2"
radius = "0.1 m"
rate = "15 m^3/day"

[[wells]]
name = "I2"
cells = "57, 2"
radius = "0.1 m"
pressure = "230 bar"

[[wells]]
name = "I3"
cells = "2, 57"
radius = "0.1 m"
schedule = [  # each entry holds until the next
    { from = "0 day", rate = "15 m^3/day" },
    { from = "56 day", rate = "0 m^3/day" },
    { from = "84 day", rate = "25 m^3/day" },
]

[[wells]]
name = "I4"
cells = "57, 57"
radius = "0.1 m"
skin = 2.0
rate = "15 m^3/day"

[[wells]]
name = "P1"
cells = "30, 30"
radius = "0.1 m"
schedule = [  # from a rate to a pressure
    { from = "0 day", rate = "-60 m^3/day" },
    { from = "70 day", pressure = "185 bar" },
]

[[probes]]  # reports the mean pressure of its cells
name = "observer"
cells = "15, 30"
"""


_FAULTED_SUMMARY = "Wells with limits in a faulted dome of corner-point cells, under gravity"
_FAULTED = f"""\
# {_FAULTED_SUMMARY}.
# Paths are relative to this file. Indices start at 0, and ranges leave out their end.

version = 1

[grid]
deck = "faulted.GRDECL"  # the cells, the rock and the faults' multipliers

[rock]
compressibility = "5e-5 1/bar"

[fluid]
viscosity = "0.5 cP"
compressibility = "4.5e-5 1/bar"
reference_density = "1000 kg/m^3"
reference_pressure = "200 bar"

[initial]  # at rest under gravity, with this pressure at this depth
pressure = "200 bar"
depth = "2000 m"

[[wells]]
name = "P1"
cells = "18, 12, 0:4"
radius = "0.1 m"
rate = "-1500 m^3/day"
pressure_limit = "150 bar"  # it holds this pressure once it cannot give its rate

[[wells]]
name = "P2"
cells = ["30, 6, 0:3", "30, 6:11, 2"]  # down, and then sideways
radius = "0.1 m"
schedule = [
    {{ from = "0 day", pressure = "170 bar", rate_limit = "600 m^3/day" }},
    {{ from = "180 day", shut = true }},
]

[[wells]]
name = "I1"
cells = "4, 18, 5:8"
radius = "0.1 m"
rate = "800 m^3/day"
pressure_limit = "260 bar"

[time]
step = "20 day"
steps = 15
"""


@dataclass(frozen=True)
class _Example:
    summary: str
    cells: tuple[int, ...]
    blocks: int
    layers: int
    conditions: str
    contrast: float | None = 1e4  # None: uniform rock, and no field file


_EXAMPLES = {
    "demo": _Example(
        "Four injectors and a sink among 3-D channels at contrast 1e4",
        cells=(48, 48, 48),
        blocks=6,
        layers=2,
        conditions=_CLOSED_BOX + _SOURCES,
    ),
    "channels2d": _Example(
        "A pressure drop across 2-D channels at contrast 1e4; the quickest case",
        cells=(64, 64),
        blocks=8,
        layers=3,
        conditions=_PRESSURE_DROP,
    ),
    "fractures": _Example(
        "A pressure drop across five fractures in uniform 3-D rock",
        cells=(24, 24, 24),
        blocks=4,
        layers=2,
        conditions=_PRESSURE_DROP + _FRACTURES,
        contrast=None,
    ),
    "wells": _Example(
        "A 2-D five-spot with rate and pressure schedules",
        cells=(60, 60),
        blocks=6,
        layers=3,
        conditions=_CLOSED_BOX + _WELLS,
        contrast=1e3,
    ),
}


def example_names() -> dict[str, str]:
    """The built-in cases, each with a line about it."""
    return {name: example.summary for name, example in _EXAMPLES.items()} | {
        "faulted": _FAULTED_SUMMARY,
        **field_examples.SUMMARIES,
    }


def write_example(name: str, folder: str | os.PathLike[str]) -> Path:
    """Write `NAME.toml` or a deck, and its field or grid, into `folder`. Return the case's path.

    Raises `InputError`, and writes nothing, if either file exists.
    """
    if name not in example_names():
        raise InputError(f"there is no example {name!r}; {suggest(name, example_names())}")
    write_new_files(as_path(folder), files := _files(name))
    return as_path(folder) / list(files)[-1]


def write_new_files(folder: Path, contents: dict[str, bytes]) -> None:
    files = {folder / name: content for name, content in contents.items()}
    for path in files:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already; move it away or choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            with path.open("xb") as file:
                file.write(content)
    except OSError as error:
        raise InputError(f"cannot write into {folder}: {error.strerror or error}") from None


def _files(name: str) -> dict[str, bytes]:
    """The case file comes last, so that it is never there without its data."""
    if name in field_examples.SUMMARIES:
        return {file: text.encode() for file, text in field_examples.field_example(name).items()}
    if name == "faulted":
        grid = faulted_grid((36, 24, 8))
        return {"faulted.GRDECL": grid.encode(), "faulted.toml": _FAULTED.encode()}
    example, field_name, files = _EXAMPLES[name], f"{name}_permeability.npy", {}
    if example.contrast is not None:
        field = io.BytesIO()
        np.save(field, channel_field(example.cells, contrast=example.contrast, seed=1))
        files[field_name] = field.getvalue()
    return files | {f"{name}.toml": _case_text(example, field_name).encode()}


def _case_text(example: _Example, field_name: str) -> str:
    dim = len(example.cells)
    field = f'{{ file = "{field_name}", unit = "mD" }}  # indexed [{", ".join("ijk"[:dim])}]'
    preamble = _PREAMBLE.format(
        summary=example.summary,
        cells=list(example.cells),
        thickness='thickness = "10 m"\n' if dim == 2 else "",
        permeability="permeability = " + ('"40 mD"' if example.contrast is None else field),
    )
    closing = _CLOSING.format(blocks=[example.blocks] * dim, layers=example.layers)
    return preamble + example.conditions + closing
