"""A problem's state as plain arrays, in an order that does not depend on the ranks."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from cem_dolfinx.accuracy.estimate import BLOCK_TABLES, State
from cem_dolfinx.arrays import Indices
from cem_dolfinx.errors import InputError
from cem_dolfinx.messages import asked_of_root, from_root, listed_on_root, routed, to_root
from cem_dolfinx.parallel import anywhere, holders_of, largest

_FIELD, _NUMBERS = "field_", "dof_numbers"
_FOREIGN = "the state is not that of a problem on this function space"


class StateExchange:
    """A state is on rank 0, with its fields in the order of `numbers`. Or it is *spread*: then each
    rank has some rows of the fields, with their numbers. Everything here is collective."""

    def __init__(self, V: fem.FunctionSpace, numbers: Indices | None) -> None:
        self._comm, self._numbers = V.mesh.comm, _dof_names(V) if numbers is None else numbers
        self._size = V.dofmap.index_map.size_global * V.dofmap.index_map_bs

    def gather(self, fields: State, shared: State, spread: bool = False) -> State | None:
        state = {} if self._comm.rank else {name: np.asarray(v) for name, v in shared.items()}
        for name, field in fields.items():
            whole = field if spread else to_root(self._comm, self._size, self._places, field)
            state[_FIELD + name] = whole
        if spread:
            return state | {_NUMBERS: self._numbers}
        return None if self._comm.rank else state

    def scatter(self, state: State | None) -> tuple[State, State]:
        """The owned values of the fields, and the rest."""
        comm, given = self._comm, state or {}
        rows = {name for name in given if name.startswith(_FIELD) or name == _NUMBERS}
        outline = {
            n: np.asarray(v)[:0] if n in {*rows, *BLOCK_TABLES} else v for n, v in given.items()
        }
        outline = comm.bcast(outline)
        names = [name for name in outline if name.startswith(_FIELD)]
        given = outline | (given if comm.rank == 0 or _NUMBERS in outline else {})
        size = len(given.get(_NUMBERS, ())) if _NUMBERS in given else self._size * (comm.rank == 0)
        if anywhere(comm, not names or any(len(given[name]) != size for name in names)):
            raise InputError(_FOREIGN)
        if _NUMBERS in given:
            found = self._by_number(given.pop(_NUMBERS), [given.pop(name) for name in names])
        else:
            found = [from_root(comm, given.pop(name), self._places) for name in names]
        return {name.removeprefix(_FIELD): a for name, a in zip(names, found, strict=True)}, given

    @cached_property
    def _places(self) -> Indices:
        everyone = np.sort(
            np.concatenate([self._numbers[:0], *listed_on_root(self._comm, self._numbers)])
        )
        return np.asarray(asked_of_root(self._comm, self._numbers, everyone.searchsorted))

    def _by_number(self, numbers: Indices, fields: list[Any]) -> list[Any]:
        """Rows and those who want them meet at the rank whose range has their number."""
        comm, own = self._comm, self._numbers
        end = int(largest(comm, max(own.max(initial=0), numbers.max(initial=0)))) + 1
        numbers, *fields = routed(comm, holders_of(numbers, end, comm.size), numbers, *fields)
        asking = own, np.full(len(own), comm.rank), np.arange(len(own))
        wanted, ranks, places = routed(comm, holders_of(own, end, comm.size), *asking)
        have, want = np.argsort(numbers), np.argsort(wanted)
        if anywhere(comm, not np.array_equal(numbers[have], wanted[want])):
            raise InputError(_FOREIGN)
        places, *fields = routed(comm, ranks[want], places[want], *(f[have] for f in fields))
        return [field[np.argsort(places)] for field in fields]


def _dof_names(V: fem.FunctionSpace) -> Any:
    """For each owned dof, its first place in the cells, in the order in which they were given."""
    dofs, index_map, block = V.dofmap.list, V.dofmap.index_map, V.dofmap.index_map_bs
    cells = V.mesh.topology.original_cell_index[: len(dofs), None]
    first = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
    np.minimum.at(first, dofs, cells * dofs.shape[1] + np.arange(dofs.shape[1]))
    ghosts = np.asarray(index_map.ghosts), first[index_map.size_local :]
    nodes, names = routed(V.mesh.comm, np.asarray(index_map.owners), *ghosts)
    np.minimum.at(first, nodes - index_map.local_range[0], names)
    return (first[: index_map.size_local, None] * block + np.arange(block)).ravel()
