"""A case file again, with a study's factors and rates, and with all its fields beside it."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cem_dolfinx.case import Case
from cem_dolfinx.case.document import read_document
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.records import holds_records
from cem_dolfinx.case.files import find_file
from cem_dolfinx.case.groundwater import ROCK_KEYS, Heads
from cem_dolfinx.flow import Factors, FlowModel, WellControl
from cem_dolfinx.flow.physics.wells import well_indices
from cem_dolfinx.output.fields import active_cells
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.folder import INCLUDED
from cem_dolfinx.study.deck_text import DeckText
from cem_dolfinx.study.deck_writer import multiply_faults
from cem_dolfinx.study.observations import Controls

_PERMEABILITIES = "permeability", "permeability_y", "permeability_z"
_UNITS = {
    **dict.fromkeys(_PERMEABILITIES, "m^2"),
    **dict.fromkeys(("permeability_modulus", "compressibility"), "1/Pa"),
}
_CONTROL_KEYS = [
    "rate",
    "rate_limit",
    "pressure",
    "pressure_limit",
    "head",
    "head_limit",
    "uptime",
    "role",
]


def write_case(
    path: Path, case: Case, overrides: Sequence[str], factors: Factors, controls: Controls
) -> None:
    document, folder = read_document(case.path, overrides), path.parent
    model = _with_rock(case.model, factors)
    (folder / INCLUDED).mkdir(exist_ok=True)
    if "deck" in (grid := document["grid"]):
        grid["deck"] = _copy_grid(find_file(grid["deck"], case.path.parent), grid, factors, folder)
    document["rock"] = _rock_table(model, folder, in_heads=case.shown.heads is not None)
    document.setdefault("solver", {})["scheme"] = model.scheme
    for number, (table, well) in enumerate(
        zip(document.get("wells", ()), model.wells, strict=True)
    ):
        if well.name in factors.wells:
            table |= _multiplied_well(model, number, factors.wells[well.name])
        if well.name in controls:
            for key in _CONTROL_KEYS:
                table.pop(key, None)
            table["schedule"] = [
                _entry(control, case.shown.heads) for control in controls[well.name]
            ]
    if controls and "first" in document["time"]:  # such steps would follow the new schedule
        sizes = [f"{size!r} s" for size in model.step_sizes]
        document["time"] = {"step": sizes, "tolerance": model.time_tolerance or "off"}
    with replacing(path) as file:
        tomli_w.dump(document, file)


def _with_rock(model: FlowModel, factors: Factors) -> FlowModel:
    given = {name: getattr(model.rock, name) for name in _PERMEABILITIES}
    changed = {
        name: k * np.asarray(factors.permeability) for name, k in given.items() if k is not None
    }
    porosity = model.rock.porosity * np.asarray(factors.pore_volume, float)
    return replace(model, rock=replace(model.rock, porosity=porosity, **changed))


def _copy_grid(source: Path, grid: dict[str, Any], factors: Factors, folder: Path) -> str:
    name = f"{INCLUDED}/GRID{source.suffix}"
    if holds_records(source):
        shutil.copyfile(source, folder / name)
        return name
    text = DeckText(source, name := "GRID.INC", whole=False)
    multiply_faults(text, Deck(source, ignored=grid.get("ignore", ())), factors.faults)
    text.write(folder)
    return name


def _rock_table(model: FlowModel, folder: Path, *, in_heads: bool) -> dict[str, Any]:
    """A field that is the same in all active cells is written as that one value."""
    table: dict[str, Any] = {}
    active = active_cells(model)
    for name, given in vars(model.rock).items():
        if given is None or (in_heads and name not in (*ROCK_KEYS, "active")):
            continue
        values, unit = np.broadcast_to(given, active.shape), _UNITS.get(name)
        if in_heads and name in ROCK_KEYS:
            name, kind, size = ROCK_KEYS[name]
            values, unit = values / size, kind.value[0]
        distinct = np.unique(values if name == "active" else values[active])
        if len(distinct) == 1:
            table[name] = f"{distinct.item()!r} {unit}" if unit else distinct.item()
        else:
            table[name] = {"file": f"{INCLUDED}/{name}.npy"} | ({"unit": unit} if unit else {})
            np.save(folder / table[name]["file"], values.astype(float))
    return table


def _multiplied_well(model: FlowModel, number: int, factor: float) -> dict[str, Any]:
    """Elements take no indices, so there the factor becomes the skin that does the same."""
    well, active = model.wells[number], active_cells(model)
    indices = well_indices(model, number, active).ravel()
    if model.scheme == "two-point":
        return {"indices": [f"{index!r} m^3" for index in (factor * indices).tolist()]}
    wells = [*model.wells[:number], replace(well, skin=well.skin + 1)]
    tighter = well_indices(replace(model, wells=tuple(wells)), number, active).sum()
    resistance = tighter / (indices.sum() - tighter)  # ln(r₀ / r) + skin
    return {"skin": float(well.skin + resistance * (1 / factor - 1))}


def _entry(control: WellControl, heads: Heads | None) -> dict[str, Any]:
    entry: dict[str, Any] = {"from": f"{control.time!r} s"}
    if control.shut:
        return entry | {"shut": True}
    entry |= {"role": control.role} if control.role else {}
    entry |= {"uptime": control.uptime} if control.uptime < 1 else {}
    for end in ("", "_limit"):
        rate, pressure = getattr(control, f"rate{end}"), getattr(control, f"pressure{end}")
        if rate is not None:
            entry[f"rate{end}"] = f"{rate!r} m^3/s"
        if pressure is not None and heads:
            entry[f"head{end}"] = f"{heads.head(pressure)!r} m"
        elif pressure is not None:
            entry[f"pressure{end}"] = f"{pressure!r} Pa"
    return entry
