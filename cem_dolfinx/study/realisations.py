"""The user's own members: files of permeability or porosity, as factors on the model's."""

import glob
import hashlib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.fields import FieldReader, FieldRequest
from cem_dolfinx.case.files import reporting_os_errors
from cem_dolfinx.case.messages import located
from cem_dolfinx.case.schema import FieldFile
from cem_dolfinx.case.units import Kind, si_factor
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import Factors, FlowModel
from cem_dolfinx.output.fields import active_cells
from cem_dolfinx.study.schema import RealisationsTable


class Realisations:
    """Construction reads each file once, to refuse a bad one before any run."""

    def __init__(self, table: RealisationsTable, model: FlowModel, folder: Path) -> None:
        self._model = model
        self._fields: dict[str, FieldFile] = {name: field for name, field in table if field}
        self._paths = {name: _matches(name, f.file, folder) for name, f in self._fields.items()}
        counts = {len(paths) for paths in self._paths.values()}
        if len(counts) != 1:
            raise InputError("realisations: give permeability, porosity, or as many files of both")
        self.count, digest = counts.pop(), hashlib.sha256()
        for number in range(self.count):
            for name in self._fields:
                digest.update(self._factor(name, number).tobytes())
        self.fingerprint = digest.hexdigest()

    def name(self, number: int) -> str:
        return str(next(iter(self._paths.values()))[number])

    def applied(self, number: int, factors: Factors) -> Factors:
        found = {name: self._factor(name, number) for name in self._fields}
        return replace(
            factors,
            permeability=np.asarray(factors.permeability) * found.get("permeability", 1.0),
            pore_volume=np.asarray(factors.pore_volume) * found.get("porosity", 1.0),
        )

    def _factor(self, name: str, number: int) -> Floats:
        given, path, model = self._fields[name], self._paths[name][number], self._model
        kind = Kind.PERMEABILITY if name == "permeability" else Kind.FRACTION
        shape = None if given.shape is None else tuple(given.shape)
        request = FieldRequest(given.key, shape, given.select, given.transpose, model.grid.cells)
        with located(f"realisations.{name}"), located(path), reporting_os_errors(path):
            field = FieldReader().read(path, request)
            if (unit := given.unit or ("1" if kind is Kind.FRACTION else field.unit)) is None:
                raise InputError(f"unit: missing, and the file does not say; {kind.hint}")
            values, own = field.values * si_factor(unit, kind), getattr(model.rock, name)
            matters = active_cells(model) & ((own > 0) | (values != 0))
            with np.errstate(divide="ignore", invalid="ignore"):
                factor = np.where(matters, values / own, 1.0)
            if (bad := ~(np.isfinite(factor) & (factor > 0))).any():
                raise InputError(
                    f"cell {np.argwhere(bad)[0].tolist()} must be above 0 both here and in the "
                    "model, or 0 in both"
                )
        return factor


def _matches(name: str, pattern: str, folder: Path) -> list[Path]:
    def by_number(path: str) -> list[str | int]:
        return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", path))]

    found = sorted(glob.glob(pattern.replace("\\", "/"), root_dir=folder), key=by_number)
    if not found:
        raise InputError(f"realisations.{name}.file: no file in {folder} matches {pattern!r}")
    return [folder / path for path in found]
