"""From the snapshots to a reduction: its modes, and the samples of the form and of the outputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.element import unrolled
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.cubature import draw, fitted
from cem_dolfinx.rom.pod import pod_modes
from cem_dolfinx.rom.sample import Sample, SampledForm, entity_names
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Sweep

_LEFT_OUT = 0.05  # of the tolerance: what the modes may leave of the snapshots
_MODES = 12, 250  # the fewest cost nothing, and the indicator needs some weak ones
_PER_MODE, _FEWEST, _MOST = 25, 400, 3000  # entities in the sample
_CHECK = 1.8  # the size of the sample that checks it, over its own
_STATES, _SCORED_STATES = 90, 8
_PERTURBATION = 0.3  # of a state: it makes the fit hold near the snapshots too
_SKETCH = 6


class PodBasis:
    """The fields that a reduction's coordinates multiply. The fixed ones have unit norm."""

    def __init__(self, snapshots: Snapshots, vectors: Floats, values: Floats) -> None:
        """`vectors` are the modes in the snapshot basis, in rows; `values` are singular values."""
        self.vectors, self.values, self._snapshots = vectors, values, snapshots
        products, norms = snapshots.fixed_products()
        self.norms = np.where(norms > 0, norms, 1.0)
        self.count, self.size = len(vectors), len(vectors) + len(norms)
        self.lifts = slice(self.count, self.count + snapshots.lift_count)
        self.fixed_in_modes = products[:, : vectors.shape[1]] @ vectors.T

    @classmethod
    def of(cls, snapshots: Snapshots, tolerance: float) -> "PodBasis":
        """Each run counts alike, however large its solution."""
        rows = [
            snapshots.basis.padded(run.coordinates) / (run.size or 1.0) for run in snapshots.runs
        ]
        allowed = (_LEFT_OUT * tolerance) ** 2 * len(rows)
        return cls(snapshots, *pod_modes(snapshots.comm, np.vstack(rows), allowed, *_MODES))

    def rows(self, dofs: Any) -> Floats:
        fixed = self._snapshots.fixed[:, dofs] / self.norms[:, None]
        return np.vstack([self._snapshots.basis.fields(self.vectors, dofs), fixed])

    def fields(self, x: Floats) -> Floats:
        fixed = (x[..., self.count :] / self.norms) @ self._snapshots.fixed
        return np.asarray(self._snapshots.basis.fields(x[..., : self.count] @ self.vectors) + fixed)

    def tested(self, loads: Floats) -> Floats:
        """Rows of loads, tested with every field. Collective."""
        snapshots = self._snapshots
        modes = snapshots.basis.tested(loads)[:, : self.vectors.shape[1]] @ self.vectors.T
        return np.hstack([modes, summed(snapshots.comm, loads @ snapshots.fixed.T) / self.norms])

    def energy_matrix(self) -> Floats:
        """The fields' products in the energy. Collective."""
        batches = np.array_split(np.eye(self.size), -(-self.size // 32))
        loads = (np.array(list(map(self._snapshots.energy_load, self.fields(x)))) for x in batches)
        return np.vstack([self.tested(batch) for batch in loads])

    def initial(self) -> list[Floats]:
        """The coordinates of the initial states, the newest first."""
        norms = self.norms[self._snapshots.lift_count :]
        return list(np.eye(len(norms), self.size, self.lifts.stop) * norms[:, None])

    def coordinates(self, in_basis: Floats, boundaries: Floats) -> Floats:
        x = np.zeros((len(in_basis), self.size))
        known = min(in_basis.shape[1], self.vectors.shape[1])
        x[:, : self.count] = in_basis[:, :known] @ self.vectors[:, :known].T
        x[:, self.lifts] = boundaries * self.norms[: self._snapshots.lift_count]
        return x


@dataclass(frozen=True)
class Samples:
    solved: Sample  # on which the steps are solved
    checked: Sample  # a larger one, which tells how good that is
    outputs: list[Sample | None]  # None for a functional that is affine in u


@dataclass(frozen=True)
class _State:
    coordinates: Floats  # of u, and then of the previous states
    constants: Floats
    size: float


def is_affine(output: CompiledForm, u: fem.Function) -> bool:
    """Whether a functional is a fixed row times u, plus a fixed number."""
    if output.constants or any(
        f is not u and f.function_space == u.function_space for f in output.functions
    ):
        return False
    slope = ufl.algorithms.expand_derivatives(ufl.derivative(output.source, u))
    return not slope.empty() and u not in slope.coefficients()


class Trainer:
    """Fits the samples on perturbed states from the snapshots. Everything here is collective."""

    def __init__(self, sweep: Sweep, snapshots: Snapshots, modes: PodBasis) -> None:
        self._sweep, self._snapshots, self._modes = sweep, snapshots, modes
        self._comm, self._random = snapshots.comm, np.random.default_rng(len(snapshots.runs))
        self._states = list(self._perturbed_states())

    def samples(self, doublings: int) -> Samples:
        sweep, modes, outputs = self._sweep, self._modes, list(self._sweep.outputs.values())
        sampled = [None if is_affine(form, sweep.equation.u) else form for form in outputs]
        exact, values = self._exact([form for form in sampled if form])
        size = min(max(_PER_MODE * modes.count, _FEWEST) << doublings, _MOST)
        drawn = self._drawn(sweep.form, [size, int(_CHECK * size)])
        pool = SampledForm(
            sweep.form, drawn[-1], sweep.states, modes.rows, sweep.equation.derivative
        )
        inverse = self._typical_inverse(pool)
        tests = pool.basis @ inverse.T

        def rows(number: int) -> tuple[Floats, Floats]:
            scale = self._states[number].size
            return pool.contributions(tests) / scale, inverse @ exact[number] / scale

        solved, checked = self._fit(pool, drawn, rows)
        found = iter(values.T)
        of_outputs = [self._output(form, next(found)) if form else None for form in sampled]
        return Samples(solved, checked, of_outputs)

    def _output(self, form: CompiledForm, exact: Floats) -> Sample:
        drawn, scale = self._drawn(form, [int(_CHECK * _FEWEST)]), np.abs(exact).max() or 1.0
        pool = SampledForm(form, drawn[0], self._sweep.states, self._modes.rows)
        return self._fit(
            pool, drawn, lambda n: (pool.contributions(None) / scale, exact[[n]] / scale)
        )[0]

    def _fit(
        self, pool: SampledForm, drawn: list[Sample], rows: Callable[[int], tuple[Floats, Floats]]
    ) -> list[Sample]:
        def share() -> Iterator[tuple[Floats, Floats]]:
            for number in range(self._comm.rank, len(self._states), self._comm.size):
                self._set_sampled(pool, self._states[number])
                terms, exact = rows(number)
                if np.isfinite(terms).all() and np.isfinite(exact).all():
                    yield terms, exact

        return fitted(self._comm, drawn, share())

    def _perturbed_states(self) -> Iterator[_State]:
        modes, runs, earlier = self._modes, self._snapshots.runs, len(self._sweep.states) - 1
        steps = [(run, step) for run in runs for step in range(len(run.coordinates))]
        order = np.resize(self._random.permutation(len(steps)), _STATES)
        # The weak modes get more than their share, so that the sample holds them too.
        spread = np.sqrt(modes.values / modes.values.sum()) if modes.values.any() else 0.0
        for run, step in (steps[n] for n in order):
            solutions = modes.coordinates(run.coordinates[: step + 1], run.boundaries[: step + 1])
            x = np.array([*solutions[::-1], *modes.initial()][: earlier + 1])
            size = run.size / np.sqrt(len(run.coordinates)) or 1.0
            x[0, : modes.count] += (
                _PERTURBATION * size * spread * self._random.normal(size=modes.count)
            )
            yield _State(x, run.constants[step], size)

    def _exact(self, outputs: list[CompiledForm]) -> tuple[Floats, Floats]:
        """On the whole mesh, for each state: the tested residual, and the functionals."""
        residuals, values, states = [], [], self._states
        for first in range(0, len(states), 16):
            batch, loads = states[first : first + 16], []
            fields = self._modes.fields(np.vstack([state.coordinates for state in batch]))
            for state, own in zip(batch, np.split(fields, len(batch)), strict=True):
                self._set_on_mesh(state, own)
                loads.append(self._sweep.form.assemble_vector())
                values.append([form.assemble_scalar() for form in outputs])
            residuals.append(self._modes.tested(np.array(loads)))
        return np.vstack(residuals), summed(self._comm, values)

    def _drawn(self, form: CompiledForm, sizes: list[int]) -> list[Sample]:
        """Each entity's score is its part in the form, tested with random sums of the modes."""
        modes, u = self._modes, self._sweep.equation.u
        sketch = np.zeros((_SKETCH, modes.size))
        sketch[:, : modes.lifts.stop] = self._random.normal(size=(_SKETCH, modes.lifts.stop))
        tests = np.empty((len(u.x.array), _SKETCH))
        for column, field in zip(tests.T, modes.fields(sketch), strict=True):
            assign(u, field)
            column[:] = u.x.array
        squares = [np.zeros(len(integral)) for integral in form.integrals]
        for state in self._states[:_SCORED_STATES]:
            self._set_on_mesh(state, modes.fields(state.coordinates))
            for total, integral in zip(squares, form.refreshed(), strict=True):
                parts = integral.tensors(form.constant_values(), 1).reshape(
                    len(integral), -1 if len(integral) else 1
                )
                if integral.is_tested:
                    parts = np.einsum(
                        "ei,eik->ek", parts, tests[unrolled(integral.rows, integral.block)]
                    )
                total += np.nan_to_num(np.sum((parts / state.size) ** 2, axis=1), posinf=0.0)
        names, scores = entity_names(form), list(map(np.sqrt, squares))
        return [draw(self._comm, names, scores, size) for size in sizes]

    def _typical_inverse(self, pool: SampledForm) -> Floats:
        """Rows that turn a residual into the error that it causes, in the modes and the lifts."""
        modes, matrices = self._modes, []
        for state in self._states[:3]:
            self._set_sampled(pool, state)
            matrices.append(pool.matrix())
        mean = np.nan_to_num(np.mean(matrices, axis=0))
        inverse = np.zeros((modes.lifts.stop, modes.size))
        own = mean[: modes.count, : modes.count]
        # A mode that only the loading holds must not outweigh the others.
        floor = 0.1 * np.median(np.abs(own.diagonal())) or 1.0
        left, values, right = np.linalg.svd(own)
        inverse[: modes.count, : modes.count] = (right.T / np.maximum(values, floor)) @ left.T
        if self._sweep.equation.loading.shapes.shape[1]:
            lifts = np.arange(modes.count, modes.lifts.stop)
            inverse[lifts, lifts] = 1 / np.maximum(np.abs(mean.diagonal()[lifts]), floor)
        return np.asarray(self._comm.bcast(inverse))

    def _set_on_mesh(self, state: _State, fields: Floats) -> None:
        self._sweep.set_constants(state.constants)
        for function, field in zip(self._sweep.states, fields, strict=True):
            assign(function, field)

    def _set_sampled(self, form: SampledForm, state: _State) -> None:
        self._sweep.set_constants(state.constants)
        for which, x in enumerate(state.coordinates):
            form.set_state(which, x)
