"""What the multiscale runs have taught: their states, and the range of their data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cem_dolfinx import kernels
from cem_dolfinx.arrays import Floats
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.pod import SnapshotBasis
from cem_dolfinx.rom.sweep import Record, Sweep
from cem_dolfinx.solve.space import MultiscaleSpace, offline_of

_MARGIN = 0.25  # of a learnt range: how far beyond it a number may lie


@dataclass(frozen=True)
class TrainingRun:
    """One run. Its arrays have a row for each step."""

    coordinates: Floats
    boundaries: Floats
    constants: Floats
    features: Floats
    size: float  # the root of the sum of its squared energy norms
    is_whole: bool = True  # or else it is a reduced run, of which a few steps were corrected


@dataclass(frozen=True)
class Ranges:
    low: Floats
    high: Floats

    def covers(self, features: Floats) -> bool:
        if features.shape[1:] != self.low.shape:
            return False
        margin = _MARGIN * (self.high - self.low) + 1e-9 * np.abs(self.high)
        return bool(((features >= self.low - margin) & (features <= self.high + margin)).all())


class Snapshots:
    """A field is basis vectors, which vanish on the Dirichlet dofs, plus `fixed` fields: the
    boundary shapes' lifts, and then the initial states. Everything here is collective."""

    def __init__(self, sweep: Sweep) -> None:
        assert isinstance(sweep.setup.space, MultiscaleSpace)
        offline = offline_of(sweep.setup.space)
        layout, factor = offline.galerkin.layout, offline.options.mass_factor
        self.comm, self._matrices = layout.comm, offline.galerkin.mesh_matrices
        self.free, self.storage_type = ~layout.fixed_on_mesh, offline.storage_type

        self.mass_factor, self.step_matrix = factor, offline.galerkin.forms.step(factor)
        # The shift keeps a constant from vanishing where nothing holds or stores it.
        shift = 1e-11 * layout.sum_to_mesh(offline.galerkin.forms.energy.diagonal())
        self.diagonal = layout.sum_to_mesh(self.step_matrix.diagonal()) + shift

        def product(field: Floats) -> Floats:
            on_blocks = kernels.multiply(self.step_matrix, layout.to_blocks(field))
            return layout.sum_to_mesh(on_blocks) + shift * field

        self.product, self.basis = product, SnapshotBasis(layout.comm, layout.owned_size, product)
        lifts = sweep.boundary_shapes()
        if layout.comm.allreduce(int(lifts.any())):
            lifts = layout.field_to_mesh(offline.correctors().extend(layout.to_blocks(lifts.T))).T
            offline.release_patches()
        self.lift_count, self.fixed = len(lifts), np.vstack([lifts, *sweep.initial])
        self.runs: list[TrainingRun] = []

    def energy(self, fields: Floats) -> float:
        """The sum of the squared energy norms of some rows."""
        return sum(map(self._matrices.energy, fields))

    def fields(self, record: Record, steps: int | slice = slice(None)) -> Floats:
        assert record.coordinates is not None
        lifted = np.array(record.boundaries)[steps] @ self.fixed[: self.lift_count]
        return np.asarray(self.basis.fields(record.coordinates[steps]) + lifted)

    def fits(self, sweep: Sweep) -> bool:
        """Whether the runs have the numbers that the sweep's scenarios set."""
        return all(run.constants.shape[1] == len(sweep.constant_values()) for run in self.runs)

    def energy_load(self, field: Floats) -> Floats:
        return self._matrices.energy_load(field)

    def split(self, record: Record, fields: Floats) -> tuple[Floats, Floats]:
        """As `SnapshotBasis.split`, for the solutions of a run."""
        lifted = np.array(record.boundaries)
        return self.basis.split((fields - lifted @ self.fixed[: self.lift_count]) * self.free)

    def learn(
        self,
        record: Record,
        split: tuple[Floats, Floats],
        features: Floats,
        size: float,
        error: float,
    ) -> None:
        """Keep a run, to the relative `error`. It gets its coordinates, if those hold it well."""
        known = split[0].shape[1]
        coordinates = self.basis.learn(*split, (error * size) ** 2)
        boundaries, constants = np.array(record.boundaries), np.array(record.constants)
        self.runs.append(TrainingRun(coordinates, boundaries, constants, features, size))
        new = np.pad(coordinates[:, known:], ((0, 0), (known, 0)))
        if self.energy(split[1] - self.basis.fields(new)) <= (3 * error * size) ** 2:
            record.coordinates = coordinates

    def learn_corrected(
        self, runs: Sequence[tuple[Record, Floats, list[int], Floats]], error: float
    ) -> None:
        """Keep reduced runs, each with its features, some steps, and better fields for those."""
        sizes = [np.sqrt(record.size * len(record.constants)) for record, *_ in runs]
        rows = []
        for (record, _, steps, fields), size in zip(runs, sizes, strict=True):
            lifted = np.array(record.boundaries)[steps] @ self.fixed[: self.lift_count]
            rows.append((fields - lifted) * self.free / size)
        found = self.basis.learn(*self.basis.split(np.vstack(rows)), error**2 * len(runs))
        shares = np.split(found, np.cumsum([len(each) for each in rows])[:-1])
        for (record, features, steps, _), size, share in zip(runs, sizes, shares, strict=True):
            assert record.coordinates is not None
            coordinates = self.basis.padded(record.coordinates)
            coordinates[steps] = size * share
            data = np.array(record.boundaries), np.array(record.constants), features
            self.runs.append(TrainingRun(coordinates, *data, size, is_whole=False))

    def ranges(self) -> Ranges:
        features = np.vstack([run.features for run in self.runs])
        return Ranges(features.min(axis=0), features.max(axis=0))

    def fixed_products(self) -> tuple[Floats, Floats]:
        """The products of the fixed fields with the snapshot basis, and their own norms."""
        images = np.array([self.product(field) for field in self.fixed])
        norms = np.sqrt(np.abs(summed(self.comm, np.einsum("ij,ij->i", images, self.fixed))))
        return self.basis.tested(images), norms
