"""The one map from `Factors` to the coefficients of the step's equation, and its transpose."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Mask
from cem_dolfinx.flow.discrete.flow_mesh import FlowMesh
from cem_dolfinx.flow.discrete.forms import FlowForms
from cem_dolfinx.flow.factors import CellFactors, Factors
from cem_dolfinx.flow.model import FlowModel, OpenFace
from cem_dolfinx.flow.physics.wells import follows_rock
from cem_dolfinx.messages import listed_on_root, only_on_root
from cem_dolfinx.parallel import on_root


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Those of one rock."""

    factors: CellFactors | None  # on rank 0
    arrays: list[Floats]  # for each of the forms' `varied` Functions
    well_cells: Floats  # a factor on the index of each cell of each well


@dataclass(frozen=True)
class RockWeights:
    """On rank 0, a number's derivatives by the logarithms of `CellFactors`."""

    permeability: Floats
    pore_volume: Floats
    faults: dict[str, float]


class RockMap(ABC):
    """Everything here is collective."""

    def __init__(self, model: FlowModel, mesh: FlowMesh, forms: FlowForms) -> None:
        self._model, self._comm, self.functions = model, mesh.comm, forms.varied.functions
        self._as_given = [function.x.array for function in forms.rock.functions]
        self._in_use: Coefficients | None = None

    def coefficients(self, factors: Factors) -> Coefficients:
        checked = only_on_root(self._comm, lambda: CellFactors.of(factors, self._model))

        def at_wells() -> Floats:
            cells, wells, follows = self._well_cells
            on_wells = np.append(checked.wells, np.ones(len(self._model.outside)))
            return np.where(follows, checked.permeability[cells], 1.0) * on_wells[wells]

        return Coefficients(checked, self._arrays(checked), on_root(self._comm, at_wells))

    def use(self, coefficients: Coefficients | None) -> None:
        """Make the forms read these; `None` is the model as given. Not collective."""
        if coefficients is not self._in_use:
            arrays = self._as_given if coefficients is None else coefficients.arrays
            for function, values in zip(self.functions, arrays, strict=True):
                function.x.array[:] = values
            self._in_use = coefficients

    def transposed(
        self, at: Coefficients, on_arrays: list[Floats], on_well_cells: Floats
    ) -> tuple[RockWeights, Floats] | None:
        """On rank 0, the derivatives by the logarithms of the factors: on the rock, and on each
        well. `on_well_cells` is by logarithms already."""
        weights = self._transposed(at, on_arrays)
        if weights is None:
            return None
        cells, wells, follows = self._well_cells
        np.add.at(weights.permeability, cells, follows * on_well_cells)
        count = len(self._model.wells)
        return weights, np.bincount(wells, on_well_cells, count)[:count].astype(float)

    @abstractmethod
    def _arrays(self, factors: CellFactors) -> list[Floats]:
        """Only rank 0 has the factors."""

    @abstractmethod
    def _transposed(self, at: Coefficients, on_arrays: list[Floats]) -> RockWeights | None: ...

    def _added_on_root(self, places: Indices, values: Floats, count: int) -> Floats:
        total = np.zeros(count * (self._comm.rank == 0))
        for where, what in listed_on_root(self._comm, (places.ravel(), values.ravel())):
            total += np.bincount(where, what, count)
        return total

    @cached_property
    def _well_cells(self) -> tuple[Indices, Indices, Mask]:
        """On rank 0, for each cell of each well: its number, its well, and whether it follows."""
        model, none = self._model, np.zeros(0, dtype=int)
        places = model.driven_cells[len(model.sources) :]
        cells = [np.ravel_multi_index(each, model.grid.cells) for each in places]
        wells = np.repeat(np.arange(len(cells)), [len(each) for each in cells]).astype(int)
        follows = [follows_rock(model, n) for n in range(len(model.wells))]
        follows += [np.full(len(each.cells), isinstance(each, OpenFace)) for each in model.outside]
        return np.concatenate([none, *cells]), wells, np.concatenate([none > 0, *follows])
