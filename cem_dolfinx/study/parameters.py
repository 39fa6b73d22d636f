"""A study's parameters: one vector of logarithms, its prior, and the factors that it stands for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.messages import located, quoted, suggest
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import Factors, FlowModel
from cem_dolfinx.flow.factors import Gradient, faults_of
from cem_dolfinx.flow.model import CornerPointGrid
from cem_dolfinx.flow.physics.network import cell_centres
from cem_dolfinx.inverse import Prior
from cem_dolfinx.output.fields import active_cells
from cem_dolfinx.study.schema import ParameterTable

CELL_KINDS = "permeability", "pore_volume"


@dataclass(frozen=True)
class Group:
    """The parameters of one table: those at `entries` of the vector.

    `owners` gives each cell's parameter within the group, or −1. `names` are those of the faults,
    wells, layers or regions; a field has none.
    """

    kind: str
    over: str | None
    entries: slice
    names: Sequence[str]
    owners: NDArray[np.int64] | None = None

    @property
    def title(self) -> str:
        return f"{self.kind} over {self.over}" if self.over else self.kind

    def labels(self) -> list[str]:
        return [f"{self.kind} {name}".strip() for name in self.names]

    def on_cells(self, vector: Floats) -> Floats:
        """The group's entries of a vector as a cell array, with 0 in cells that it leaves out."""
        return np.append(vector[self.entries], 0.0)[self.owners]


class Parameters:
    """Needs the model's cell arrays, which only rank 0 may have."""

    def __init__(self, tables: Sequence[ParameterTable], model: FlowModel) -> None:
        self.groups: list[Group] = []
        priors, self.count = [], 0
        for number, table in enumerate(tables):
            with located(f"parameters.{number}"):
                names, owners, prior = (_of_cells if table.kind in CELL_KINDS else _named)(
                    table, model
                )
            entries = slice(self.count, self.count + len(prior.spreads))
            over = table.over or "all" if table.kind in CELL_KINDS else None
            self.groups.append(Group(table.kind, over, entries, names, owners))
            priors.append(prior)
            self.count = entries.stop
        self.prior = Prior.joined(priors)

    def of_kind(self, kind: str) -> Iterator[Group]:
        return (group for group in self.groups if group.kind == kind)

    def factors(self, vector: Floats) -> Factors:
        """The factors of tables of one kind multiply."""

        def on_cells(kind: str) -> Any:
            return np.exp(sum(group.on_cells(vector) for group in self.of_kind(kind)))

        def by_name(kind: str) -> dict[str, float]:
            found: dict[str, float] = {}
            for group in self.of_kind(kind):
                for name, factor in zip(group.names, np.exp(vector[group.entries]), strict=True):
                    found[name] = found.get(name, 1.0) * float(factor)
            return found

        permeability, pore_volume = map(on_cells, CELL_KINDS)
        return Factors(permeability, pore_volume, by_name("fault"), by_name("well"))

    def gathered(self, gradient: Gradient) -> Floats:
        """The derivative by the vector, from the result of `Run.gradient`."""
        found = np.zeros(self.count)
        for group in self.groups:
            if group.owners is None:
                by_name = gradient.faults if group.kind == "fault" else gradient.wells
                found[group.entries] = [by_name[name] for name in group.names]
            else:
                is_owned = group.owners >= 0
                by_cell = getattr(gradient, group.kind)[is_owned]
                found[group.entries] = np.bincount(group.owners[is_owned], by_cell)
        return found


def _named(table: ParameterTable, model: FlowModel) -> tuple[list[str], None, Prior]:
    known = [well.name for well in model.wells]
    if table.kind == "fault":
        known = list(faults_of(model))
    if not known:
        raise InputError(f"the model has no {table.kind}s")
    names = table.names or known
    for number, name in enumerate(names):
        if name not in known:
            raise InputError(f"names: no {table.kind} {quoted(name)}; {suggest(name, known)}")
        if name in names[:number]:
            raise InputError(f"names: {quoted(name)} is there twice")
    return names, None, Prior.independent([table.spread] * len(names))


def _of_cells(table: ParameterTable, model: FlowModel) -> tuple[list[str], Any, Prior]:
    over, active = table.over or "all", active_cells(model)
    found, numbers = np.unique(_labels(over, model)[active], return_inverse=True)
    owners = np.full(active.shape, -1)
    owners[active] = numbers
    names = {"all": [""], "columns": [], "cells": []}.get(over)
    if names is None:
        names = [f"{'layer' if over == 'layers' else over.upper()} {label}" for label in found]
    if table.correlation_length is None:
        return names, owners, Prior.independent(np.full(len(found), table.spread))
    axes, lengths = 2 if over == "columns" else model.grid.dim, np.ravel(table.correlation_length)
    centres = cell_centres(model.grid)[active][:, :axes]
    points = np.transpose([np.bincount(numbers, x) / np.bincount(numbers) for x in centres.T])
    if len(lengths) == model.grid.dim:
        lengths = lengths[:axes]
    return names, owners, Prior.field(points, table.spread, lengths)


def _labels(over: str, model: FlowModel) -> NDArray[Any]:
    """For each cell, a number that those with one factor share."""
    grid = model.grid
    i, j, k, *_ = *np.indices(grid.cells), np.zeros(grid.cells, int)
    regions = grid.regions if isinstance(grid, CornerPointGrid) else {}
    columns = i * grid.cells[1] + j
    labels = {
        "all": 0 * i,
        "layers": k + 1,
        "columns": columns,
        "cells": columns * (k.max() + 1) + k,
    }
    if over not in labels and over.upper() not in regions:
        raise InputError(f"over: no {quoted(over)} here; {suggest(over, [*labels, *regions])}")
    return labels[over] if over in labels else regions[over.upper()]
