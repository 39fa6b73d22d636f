"""The functions that a flow model adds to the basis: lifts, its initial state, correctors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats
from cem_dolfinx.basis.correctors import chain_poles
from cem_dolfinx.basis.offline import CONSTANTS, Offline
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.coarse.galerkin import AddedFunctions
from cem_dolfinx.flow.connectivity import face_cells
from cem_dolfinx.flow.defaults import step_factors
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.settings import Formulation
from cem_dolfinx.flow.stepper import Frame
from cem_dolfinx.parallel import summed
from cem_dolfinx.progress import Progress
from cem_dolfinx.solve.trial import Trial

_CHAIN = 4  # correctors for each source, well, pressure face and initial state
_LOADS_AT_ONCE = 8  # bounds the memory that the chains need


@dataclass(frozen=True)
class _Drive:
    """What starts a chain of correctors, as block vectors."""

    load: Floats | float = 0.0
    lift: Floats | float = 0.0
    state: Floats | float = 0.0


class FlowCorrectors:
    """Each group is named after what it is made from, so a saved one is not computed again.

    Without `correct`, the space is the basis alone, around the initial state. All is collective.
    """

    def __init__(
        self, flow: Discretisation, offline: Offline, correct: bool, formulation: Formulation
    ) -> None:
        self._flow, self._offline, self._correct = flow, offline, correct
        self._galerkin, self._layout = offline.galerkin, offline.galerkin.layout
        start = flow.initial_unknown(formulation)
        faces = flow.loads.faces
        face_sizes = summed(flow.comm, faces.sum(axis=0))
        self._on_faces = summed(flow.comm, faces.T @ start) / np.maximum(face_sizes, 1e-300)
        self._start = self._layout.to_blocks(start)
        self._uneven = bool(flow.comm.allreduce(int(start.any())))
        self._faces_key = f"faces {' '.join(flow.model.boundary)}, corrected {correct}"
        self._start_key = f"{formulation} {flow.model.initial_pressure}, {self._faces_key}"
        self._lifts = np.zeros((self._layout.size, faces.shape[1]))

    def fit(self, progress: Progress) -> None:
        """Give the space the groups that this model needs, and no others."""
        singles, chains = self._single_functions(), self._chains()
        own, *others = chain_poles(
            self._offline.options.mass_factor, step_factors(self._flow.model)
        )
        poles = {own: ""} | {pole: f" at {pole / own:.0e}" for pole in others}
        wanted = {CONSTANTS, self._faces_key, *singles}
        wanted |= {key + suffix for key in chains for suffix in poles.values()}
        self._galerkin.remove(lambda group: group.key not in wanted)
        present = {group.key: group.functions for group in self._galerkin.groups}
        new = []
        if self._faces_key in present:
            present[self._faces_key].add_to(self._lifts, np.eye(self._lifts.shape[1]))
        elif self._flow.model.boundary:
            self._lifts = self._layout.to_blocks(self._flow.loads.faces.toarray())
            if self._correct:
                self._lifts = self._offline.correctors().extend(self._lifts)
            new.append(self._group(self._faces_key, self._lifts, prescribed=True))
        for key in [key for key in singles if key not in present]:
            inside = singles[key]() * ~self._layout.fixed
            new.append(self._group(key, inside[:, None], prescribed=not self._correct))

        length = _CHAIN if self._flow.model.fluid.compressibility else 1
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

    def frame(self, trial: Trial) -> Frame:
        """The model's data in a trial space whose added functions are those of `fit`."""

        def coordinates_of(key: str) -> Floats:
            span = self._galerkin.span_of(key) or slice(0, 0)
            return np.eye(self._galerkin.size, span.stop - span.start, -span.start)

        faces, constant = coordinates_of(self._faces_key), coordinates_of(CONSTANTS)
        start = faces @ self._on_faces + coordinates_of(self._start_key).sum(axis=1)
        columns = trial.track(self._flow.loads.on_nodes)
        return Frame(
            faces, start, self._on_faces, columns, constant[:, 0] if constant.size else None
        )

    def _single_functions(self) -> dict[str, Callable[[], Floats]]:
        flow, model = self._flow, self._flow.model
        singles: dict[str, Callable[[], Floats]] = {}
        if self._uneven:
            singles[self._start_key] = lambda: self._start - self._lifts @ self._on_faces
        if self._correct and flow.flowing.regions > 1:
            # A region conserves its mass only if the space holds its own constant.
            places = [*model.driven_cells, *(face_cells(f, model.grid.dim) for f in model.boundary)]
            regions = {int(n) for cells in places for n in np.unique(flow.flowing.labels[cells])}
            singles |= {f"region {n}": partial(self._region, n) for n in sorted(regions - {0})}
        return singles

    def _chains(self) -> dict[str, Callable[[], _Drive]]:
        if not self._correct:
            return {}
        model = self._flow.model
        chains: dict[str, Callable[[], _Drive]] = {}
        for column, cells in enumerate(model.driven_cells):
            kind = "source" if column < len(model.sources) else "well"
            ranges = [part.indices(n) for part, n in zip(cells, model.grid.cells, strict=True)]
            chains[f"{kind} {ranges}"] = partial(self._unit_rate, column)
        for index, face in enumerate(model.boundary):
            chains[f"{face} of {self._faces_key}"] = partial(self._unit_pressure, index)
        if self._uneven:
            chains[f"decay of {self._start_key}"] = self._decay
        return chains

    def _region(self, label: int) -> Floats:
        mesh = self._flow.mesh
        cells = (self._flow.flowing.labels[mesh.cells] == label).astype(float)
        nodes = mesh.spread(sp.csc_array(cells[:, None])).toarray()[:, 0] > 0
        constant: Floats = self._layout.to_blocks(nodes.astype(float)) * (
            1 - self._lifts.sum(axis=1)
        )
        return constant

    def _unit_rate(self, column: int) -> _Drive:
        load = self._flow.loads.on_nodes[:, [column]].toarray()[:, 0]
        if self._flow.hardly_stores and not self._flow.model.wells:
            # Unbalanced, the rate would raise a constant so large that it hid all the rest.
            load -= self._flow.mass_times(np.ones(len(load))) / self._flow.pore_volume
        return _Drive(load=self._layout.load_to_blocks(load))

    def _unit_pressure(self, face: int) -> _Drive:
        return _Drive(lift=self._lifts[:, face])

    def _decay(self) -> _Drive:
        return _Drive(lift=self._lifts @ self._on_faces, state=self._start)

    def _group(self, key: str, fields: Floats, prescribed: bool = False) -> AddedFunctions:
        return AddedFunctions(key, BlockFunctions.from_fields(self._layout, fields), prescribed)
