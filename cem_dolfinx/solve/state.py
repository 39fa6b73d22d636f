"""A problem's state as plain arrays on rank 0, in an order that does not depend on the ranks."""

from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.estimate import State
from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import fail_together

_FIELD = "field_"


class StateExchange:
    """Gathers and scatters fields in the order of `numbers`. Everything here is collective."""

    def __init__(self, V: fem.FunctionSpace, numbers: Indices | None) -> None:
        self._comm = V.mesh.comm
        parts = self._comm.gather(_dof_names(V) if numbers is None else numbers)
        self._places: list[Indices] = []
        if parts is not None:
            places = np.argsort(np.argsort(np.concatenate(parts)))
            self._places = np.split(places, np.cumsum([len(part) for part in parts])[:-1])

    def gather(self, fields: State, shared: State) -> State | None:
        gathered = {_FIELD + name: self._gathered(field) for name, field in fields.items()}
        if self._comm.rank:
            return None
        return gathered | {name: np.asarray(value) for name, value in shared.items()}

    def scatter(self, state: State | None) -> tuple[State, State]:
        comm, given = self._comm, state or {}
        names = comm.bcast([name for name in given if name.startswith(_FIELD)])
        size = sum(map(len, self._places))
        with fail_together(comm):
            if comm.rank == 0 and (not names or any(len(given[name]) != size for name in names)):
                raise InputError("the state is not that of a problem on this function space")
        shared = comm.bcast({name: value for name, value in given.items() if name not in names})
        fields = {
            name.removeprefix(_FIELD): comm.scatter([given[name][p] for p in self._places] or None)
            for name in names
        }
        return fields, shared

    def _gathered(self, field: Floats) -> Floats | None:
        parts = self._comm.gather(field)
        if parts is None:
            return None
        values = np.empty((sum(map(len, parts)), *field.shape[1:]))
        for places, part in zip(self._places, parts, strict=True):
            values[places] = part
        return values


def _dof_names(V: fem.FunctionSpace) -> Any:
    """For each owned dof, its first place in the cells, in the order in which they were given."""
    dofs, index_map, block = V.dofmap.list, V.dofmap.index_map, V.dofmap.index_map_bs
    cells = V.mesh.topology.original_cell_index[: len(dofs), None]
    first = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
    np.minimum.at(first, dofs, cells * dofs.shape[1] + np.arange(dofs.shape[1]))
    ghosts = first[index_map.size_local :]
    owners, comm = np.asarray(index_map.owners), V.mesh.comm
    parcels = [(index_map.ghosts[owners == r], ghosts[owners == r]) for r in range(comm.size)]
    for nodes, names in comm.alltoall(parcels):
        np.minimum.at(first, nodes - index_map.local_range[0], names)
    return (first[: index_map.size_local, None] * block + np.arange(block)).ravel()
