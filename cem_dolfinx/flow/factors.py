"""What may be changed in a model that is set up, and a result's derivatives by it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.model import CornerPointGrid, FlowModel


@dataclass(frozen=True, eq=False)
class Factors:
    """Factors on a model. Only rank 0's are read.

    Attributes:
        permeability: A number or a cell array, on all three permeabilities. The wells' indices
            follow it, unless they were given.
        pore_volume: A number or a cell array.
        faults: By name, on a fault's transmissibility.
        wells: By name, on a well's indices.
    """

    permeability: ArrayLike = 1.0
    pore_volume: ArrayLike = 1.0
    faults: Mapping[str, float] = field(default_factory=dict)
    wells: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of a weighted sum of results. They are the same on every rank that was given
    the model; on any other, the two cell arrays are empty.

    Attributes:
        permeability: A cell array: by the natural logarithm of each cell's factor.
        pore_volume: Likewise.
        faults: By name: by the logarithm of the factor, as for `wells`.
        targets: For each well, by its rate or its pressure in each step, whichever it is given.
            It is zero while a limit binds.
    """

    permeability: Floats
    pore_volume: Floats
    faults: dict[str, float]
    wells: dict[str, float]
    targets: dict[str, Floats]


@dataclass(frozen=True)
class CellFactors:
    """Checked `Factors`, with flat cell arrays."""

    permeability: Floats
    pore_volume: Floats
    faults: Mapping[str, float]
    wells: Floats

    @classmethod
    def of(cls, factors: Factors, model: FlowModel) -> "CellFactors":
        if not isinstance(factors, Factors):
            raise InputError(f"factors: expected flow.Factors, got {type(factors).__name__}")
        wells = _by_name("wells", factors.wells, [well.name for well in model.wells])
        return cls(
            _in_cells("permeability", factors.permeability, model),
            _in_cells("pore_volume", factors.pore_volume, model),
            _by_name("faults", factors.faults, faults_of(model)),
            np.array(list(wells.values())),
        )


def faults_of(model: FlowModel) -> Mapping[str, ArrayLike]:
    return model.grid.faults if isinstance(model.grid, CornerPointGrid) else {}


def _in_cells(name: str, given: ArrayLike, model: FlowModel) -> Floats:
    values, shape = np.asarray(given, dtype=float), model.grid.cells
    if values.shape not in ((), shape):
        raise InputError(
            f"factors.{name}: expected a number or the shape {shape}, got {values.shape}"
        )
    values = np.where(np.broadcast_to(model.rock.active, shape), values, 1.0)
    for cell in np.argwhere(~((values > 0) & (values < np.inf)))[:1]:
        place = tuple(cell.tolist())
        raise InputError(
            f"factors.{name}: {values[place]:g} in cell {place} is not above 0 and finite"
        )
    return values.ravel()


def _by_name(kind: str, given: Mapping[str, float], names: Iterable[str]) -> dict[str, float]:
    factors = dict.fromkeys(names, 1.0)
    for name, factor in given.items():
        if name not in factors:
            known = ", ".join(factors) or "none"
            raise InputError(f"factors.{kind}: the model has no {name!r}; its {kind} are {known}")
        if not 0 <= factor < np.inf:
            raise InputError(f"factors.{kind}: {name!r} needs a number from 0 up, got {factor!r}")
        factors[name] = float(factor)
    return factors
