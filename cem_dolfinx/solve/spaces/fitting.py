"""The functions that a loading adds to the basis: lifts, the initial state, and correctors."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cem_dolfinx.arrays import Floats, Indices, Sparse, row_of
from cem_dolfinx.basis.offline import CONSTANTS, Offline
from cem_dolfinx.blocks.assembled import loads_on_blocks
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.nodes import Nodes
from cem_dolfinx.blocks.regions import blocks_near
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.parallel import on_root, summed
from cem_dolfinx.progress import Progress
from cem_dolfinx.solve.loading import LinearModel, Loading
from cem_dolfinx.time_scales import krylov_poles

_MOMENTS = 4  # correctors for each load, boundary shape and initial state
_LARGEST_REGION = 0.5  # of all blocks: a load that reaches further is not local
_LOADS_AT_ONCE = 8, 4  # for a small mesh and for a large one: bounds the sequences' memory
_LARGE_MESH = 2_000_000  # dofs


@dataclass(frozen=True)
class _Drive:
    """What starts a sequence of correctors, as block vectors."""

    load: Floats | float = 0.0
    lift: Floats | float = 0.0
    state: Floats | float = 0.0


type _Drives = dict[str, Callable[[], _Drive]]


class Fitting:
    """Each group is named after what it is made from, so a saved one is not computed again.

    Everything here is collective.
    """

    def __init__(
        self, offline: Offline, loading: Loading, linear: LinearModel | None, start: Floats
    ) -> None:
        self._offline, self._loading, self._linear = offline, loading, linear
        self._galerkin, self._layout = offline.galerkin, offline.galerkin.layout
        comm, shapes = self._layout.comm, loading.shapes
        sizes = summed(comm, shapes.sum(axis=0))
        self._start_values = summed(comm, shapes.T @ start) / np.maximum(sizes, 1e-300)
        self._start = self._layout.to_blocks(start)
        self._uneven = bool(comm.allreduce(int(start.any())))
        self._has_correctors = bool(loading.corrected) and loading.corrected != "lifts"
        self._lifts_key = f"faces {' '.join(loading.shape_names)}, corrected {loading.corrected}"
        self._start_key = f"{loading.start_name}, {self._lifts_key}"
        self._lifts = np.zeros((self._layout.size, shapes.shape[1]))

    def fit(self, durations: Sequence[float], progress: Progress, kept: str = "") -> None:
        """Give the space the groups that steps of these sizes need, and no others but `kept`."""
        singles, sequences, own = self._single_functions(), self._sequences(), self._own_factor
        capacity = self._linear.capacity if self._linear else self._loading.capacity
        _, *others = krylov_poles(own, [capacity / duration for duration in durations])
        poles = {own: ""} | {pole: f" at {pole / own:.0e}" for pole in others}
        wanted = {CONSTANTS, kept, self._lifts_key, *singles}
        known = {group.key for group in self._galerkin.groups}
        plans = {pole: self._plan(sequences, suffix, known) for pole, suffix in poles.items()}
        wanted |= {key for plan in plans.values() for keys in plan for key in keys}
        self._galerkin.remove(lambda group: group.key not in wanted)
        present = {group.key: group.functions for group in self._galerkin.groups}
        new = []
        if self._lifts_key in present:
            present[self._lifts_key].add_to(self._lifts, np.eye(self._lifts.shape[1]))
        elif self._lifts.shape[1]:
            self._lifts = self._layout.to_blocks(self._loading.shapes.toarray())
            if self._loading.corrected:
                self._lifts = self._offline.correctors().extend(self._lifts)
            new.append(self._group(self._lifts_key, self._lifts, prescribed=True))
        for key in [key for key in singles if key not in present]:
            inside = singles[key]() * ~self._layout.fixed
            new.append(self._group(key, inside[:, None], prescribed=not self._loading.corrected))

        at_once = _LOADS_AT_ONCE[self._layout.V.dofmap.index_map.size_global > _LARGE_MESH]
        for pole, (everywhere, nearby) in plans.items():
            if missing := {key: n for key, n in nearby.items() if key not in present}:
                new += self._local_groups(missing, pole, progress)
            missing_keys = [key for key in everywhere if key not in present]
            for first in range(0, len(missing_keys), at_once):
                keys = missing_keys[first : first + at_once]
                new += self._global_groups({key: everywhere[key] for key in keys}, pole, progress)
        self._offline.release_patches()
        self._galerkin.add(new)

    @property
    def is_local(self) -> bool:
        """Whether some loads have their correctors on the blocks near them only."""
        return self._has_correctors and bool(self._local_columns)

    def key_of(self, name: str) -> str:
        """For a group that depends on the initial state, the lifts and the whole exchange."""
        return f"{name} from {self._start_key}{self._everywhere_stamp}"

    @property
    def lifts(self) -> slice:
        """The coordinates of the shapes' lifts."""
        return self._galerkin.span_of(self._lifts_key) or slice(0, 0)

    def start_coordinates(self) -> Floats:
        x = np.zeros(self._galerkin.size)
        x[self.lifts] = self._start_values
        x[self._galerkin.span_of(self._start_key) or slice(0, 0)] = 1.0
        return x

    @property
    def _own_factor(self) -> float:
        return self._offline.options.mass_factor

    def _single_functions(self) -> dict[str, Callable[[], Floats]]:
        singles: dict[str, Callable[[], Floats]] = {}
        if self._uneven:
            singles[self._start_key] = lambda: self._start - self._lifts @ self._start_values
        if self._has_correctors:
            singles |= {name: partial(self._region, name) for name in self._loading.regions}
        elif self._loading.corrected == "lifts":
            # Lifts fall off to zero, which is an arbitrary level. With this they may take any.
            singles[f"level of {self._lifts_key}"] = lambda: 1 - self._lifts.sum(axis=1)
        return singles

    def _sequences(self) -> _Drives:
        loading = self._loading
        if not self._has_correctors:
            return {}
        sequences: _Drives = {
            name: partial(self._unit_load, column)
            for column, name in enumerate(loading.column_names)
            if name is not None
        }
        for index, name in enumerate(loading.shape_names):
            sequences[f"{name} of {self._lifts_key}"] = partial(self._unit_value, index)
        if self._uneven:
            sequences[f"decay of {self._start_key}"] = self._decay
        return sequences

    def _plan(
        self, sequences: _Drives, suffix: str, known: set[str]
    ) -> tuple[_Drives, dict[str, int]]:
        """By their keys: the sequences on all blocks, and the columns whose sequences are local."""
        everywhere, nearby = {}, {}
        for name, drive in sequences.items():
            key, column = name + suffix + self._everywhere_stamp, self._local_columns.get(name)
            if column is None or key in known:
                everywhere[key] = drive
            else:
                blocks = row_of(self._supports, column)
                nearby[f"{name}{suffix} on {len(blocks)} blocks{self._stamp(blocks)}"] = column
        return everywhere, nearby

    @cached_property
    def _supports(self) -> Sparse:
        """[block, column], by columns."""
        named = self._loading.columns[:, : len(self._loading.column_names)]
        return blocks_near(
            self._layout, loads_on_blocks(self._layout, named), self._offline.options.layers
        )

    @cached_property
    def _local_columns(self) -> dict[str, int]:
        named = {name: n for n, name in enumerate(self._loading.column_names) if name is not None}
        options = self._offline.options
        if len(named) <= options.global_solves * options.global_loads:
            return {}
        is_small = np.diff(self._supports.indptr) <= _LARGEST_REGION * self._layout.block_count
        return {name: column for name, column in named.items() if is_small[column]}

    @cached_property
    def _everywhere_stamp(self) -> str:
        return self._stamp(slice(None))

    def _stamp(self, blocks: Indices | slice) -> str:
        """Names the exchange on some blocks, on which the correctors there depend."""
        table = self._exchange_sums

        def named() -> str:
            sums = table[blocks].T
            return (
                f", exchange {zlib.crc32(sums.astype('<f4').tobytes()):08x}" if sums.any() else ""
            )

        return on_root(self._layout.comm, named)

    @cached_property
    def _exchange_sums(self) -> Floats:
        """On rank 0, two sums over each block: one tells the amount, and one where it is."""
        layout, exchange = self._layout, self._galerkin.forms.exchange
        places = np.arange(layout.size) - np.repeat(layout.starts[:-1], np.diff(layout.starts))
        weights = exchange, exchange * (2 + np.sin(places))
        return np.asarray(
            layout.on_all_blocks(np.column_stack(list(map(layout.block_sums, weights))))
        )

    def _global_groups(
        self, drives: _Drives, pole: float, progress: Progress
    ) -> list[AddedFunctions]:
        offline, layout = self._offline, self._layout
        loads, lifts, states = np.zeros((3, len(drives), layout.size))
        for n, drive in enumerate(each() for each in drives.values()):
            for rows, given in ((loads, drive.load), (lifts, drive.lift), (states, drive.state)):
                if np.any(given):  # pages that are not written take no memory
                    rows[n] = given
        if offline.options.global_solves:
            offline.release_patches()
        length = _MOMENTS if self._own_factor else 1
        sequences = offline.correctors(pole).krylov_sequences(
            loads.T, lifts.T, states.T, length, progress
        )
        for sequence in sequences:
            sequence.values = sequence.values.astype(offline.storage_type)
        return list(map(AddedFunctions, drives, sequences))

    def _local_groups(
        self, columns: dict[str, int], pole: float, progress: Progress
    ) -> list[AddedFunctions]:
        chosen, layout = list(columns.values()), self._layout
        found: dict[int, BlockFunctions] = {}
        loads, keys, storage = self._loading.columns[:, chosen], list(columns), self._balancing_load
        balance = None if storage is None else layout.load_to_blocks(storage)
        local = self._offline.correctors(pole).local(self._supports[:, chosen])
        for batch in local.batches:
            progress("correctors", len(found), len(keys))
            nodes = Nodes.of(layout, loads[:, batch])
            functions = local.solve(
                batch, nodes, crossflow=pole == self._own_factor, balance=balance
            )
            found |= dict(zip(batch.tolist(), functions, strict=True))
        progress("correctors", len(found), len(keys))
        return [AddedFunctions(key, found[n]) for n, key in enumerate(keys)]

    @cached_property
    def _balancing_load(self) -> Floats | None:
        """A unit load in proportion to the storage, if nothing else can take up a net load.

        Unbalanced, a load would raise a constant so large that it hid all the rest.
        """
        if self._linear is None or not self._linear.closed or self._loading.regime.size:
            return None
        ones = np.ones(self._layout.owned_size)
        storage = self._galerkin.mesh_matrices.step(0 * ones, 1.0, ones)
        return storage / summed(self._layout.comm, storage.sum())

    def _region(self, name: str) -> Floats:
        constant = self._layout.to_blocks(self._loading.regions[name]())
        return np.asarray(constant * (1 - self._lifts.sum(axis=1)))

    def _unit_load(self, column: int) -> _Drive:
        load = self._loading.columns[:, [column]].toarray()[:, 0]
        if self._balancing_load is not None:
            load -= self._balancing_load * summed(self._layout.comm, load.sum())
        return _Drive(load=self._layout.load_to_blocks(load))

    def _unit_value(self, shape: int) -> _Drive:
        return _Drive(lift=self._lifts[:, shape])

    def _decay(self) -> _Drive:
        return _Drive(lift=self._lifts @ self._start_values, state=self._start)

    def _group(self, key: str, fields: Floats, prescribed: bool = False) -> AddedFunctions:
        return AddedFunctions(key, BlockFunctions.from_fields(self._layout, fields), prescribed)
