"""The functions that a loading adds to the basis: lifts, the initial state, and correctors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.offline import CONSTANTS, Offline
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.parallel import summed
from cem_dolfinx.progress import Progress
from cem_dolfinx.solve.loading import LinearModel, Loading
from cem_dolfinx.time_scales import chain_poles

_CHAIN = 4  # correctors for each load, boundary shape and initial state
_LOADS_AT_ONCE = 8  # bounds the memory that the chains need


@dataclass(frozen=True)
class _Drive:
    """What starts a chain of correctors, as block vectors."""

    load: Floats | float = 0.0
    lift: Floats | float = 0.0
    state: Floats | float = 0.0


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
        self._lifts_key = f"faces {' '.join(loading.shape_names)}, corrected {loading.corrected}"
        self._start_key = f"{loading.start_name}, {self._lifts_key}"
        self._lifts = np.zeros((self._layout.size, shapes.shape[1]))

    def fit(self, durations: Sequence[float], progress: Progress) -> None:
        """Give the space the groups that steps of these sizes need, and no others."""
        singles, chains, own = self._single_functions(), self._chains(), self._own_factor
        capacity = self._linear.capacity if self._linear else self._loading.capacity
        _, *others = chain_poles(own, [capacity / duration for duration in durations])
        poles = {own: ""} | {pole: f" at {pole / own:.0e}" for pole in others}
        wanted = {CONSTANTS, self._lifts_key, *singles}
        wanted |= {key + suffix for key in chains for suffix in poles.values()}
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

        length = _CHAIN if own else 1
        for pole, suffix in poles.items():
            missing = [key for key in chains if key + suffix not in present]
            for first in range(0, len(missing), _LOADS_AT_ONCE):
                keys = missing[first : first + _LOADS_AT_ONCE]
                loads, lifts, states = np.zeros((3, self._layout.size, len(keys)))
                for n, drive in enumerate(chains[key]() for key in keys):
                    loads[:, n], lifts[:, n], states[:, n] = drive.load, drive.lift, drive.state
                correctors = self._offline.correctors(pole)
                links = correctors.chains(loads, lifts, states, length, progress)
                new += [self._group(key + suffix, links[:, n]) for n, key in enumerate(keys)]
        self._offline.release_patches()
        self._galerkin.add(new)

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
        if self._loading.corrected:
            singles |= {name: partial(self._region, name) for name in self._loading.regions}
        return singles

    def _chains(self) -> dict[str, Callable[[], _Drive]]:
        loading = self._loading
        if not loading.corrected:
            return {}
        chains: dict[str, Callable[[], _Drive]] = {
            name: partial(self._unit_load, column)
            for column, name in enumerate(loading.column_names)
            if name is not None
        }
        for index, name in enumerate(loading.shape_names):
            chains[f"{name} of {self._lifts_key}"] = partial(self._unit_value, index)
        if self._uneven:
            chains[f"decay of {self._start_key}"] = self._decay
        return chains

    def _region(self, name: str) -> Floats:
        constant = self._layout.to_blocks(self._loading.regions[name]())
        return np.asarray(constant * (1 - self._lifts.sum(axis=1)))

    def _unit_load(self, column: int) -> _Drive:
        load = self._loading.columns[:, [column]].toarray()[:, 0]
        if self._linear is not None and self._linear.closed and not self._loading.regime.size:
            # Unbalanced, the load would raise a constant so large that it hid all the rest.
            storage = self._galerkin.mesh_matrices.step(0 * load, 1.0, np.ones(len(load)))
            net, whole = summed(self._layout.comm, [load.sum(), storage.sum()])
            load -= storage * (net / whole)
        return _Drive(load=self._layout.load_to_blocks(load))

    def _unit_value(self, shape: int) -> _Drive:
        return _Drive(lift=self._lifts[:, shape])

    def _decay(self) -> _Drive:
        return _Drive(lift=self._lifts @ self._start_values, state=self._start)

    def _group(self, key: str, fields: Floats, prescribed: bool = False) -> AddedFunctions:
        return AddedFunctions(key, BlockFunctions.from_fields(self._layout, fields), prescribed)
