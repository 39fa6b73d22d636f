"""From the snapshots to a reduction: its modes, and the samples of the form and of the outputs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched, chain
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cem_dolfinx.arrays import Floats
from cem_dolfinx.blocks.element import unrolled
from cem_dolfinx.kernels.integrals import CompiledForm, assign
from cem_dolfinx.parallel import summed
from cem_dolfinx.rom.cubature import draw, fitted
from cem_dolfinx.rom.plan import Coefficients
from cem_dolfinx.rom.pod import pod_modes
from cem_dolfinx.rom.sample import Sample, SampledForm, entity_names
from cem_dolfinx.rom.snapshots import Snapshots
from cem_dolfinx.rom.sweep import Sweep

_LEFT_OUT = 0.08  # of the tolerance: what the modes may leave of the snapshots
_FEWEST_MODES, MOST_MODES = 12, 250  # a few cost nothing; dense work grows as their square
_PER_MODE, _FEWEST, _MOST = 25, 400, 3000  # entities in the sample
_OF_AN_OUTPUT = 720  # entities
_STATES, _SCORED_STATES = 60, 8
_PERTURBATION = 0.3  # of a state: it makes the fit hold near the snapshots too
_SKETCH = 6
_MOST_MEMBERS = 30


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
        self._fields = np.vstack([snapshots.basis.fields(vectors), snapshots.fixed])
        self._fields[self.count :] /= self.norms[:, None]
        self._energy = self.projected(snapshots.energy_load)

    @classmethod
    def of(cls, snapshots: Snapshots, tolerance: float) -> "PodBasis":
        """Each run counts alike, however large its solution."""
        rows = [
            snapshots.basis.padded(run.coordinates) / (run.size or 1.0) for run in snapshots.runs
        ]
        allowed = (_LEFT_OUT * tolerance) ** 2 * len(rows)
        return cls(
            snapshots,
            *pod_modes(snapshots.comm, np.vstack(rows), allowed, _FEWEST_MODES, MOST_MODES),
        )

    def rows(self, dofs: Any) -> Floats:
        return np.asarray(self._fields[:, dofs])

    def fields(self, x: Floats) -> Floats:
        return np.asarray(x @ self._fields)

    def tested(self, loads: Floats) -> Floats:
        """Rows of loads, tested with every field. Collective."""
        return summed(self._snapshots.comm, loads @ self._fields.T)

    def projected(self, matrix: Callable[[Floats], Floats]) -> Floats:
        """V^T A V, given A times a field. Collective."""
        batches = np.array_split(self._fields, -(-self.size // 64))
        return np.vstack([self.tested(np.array(list(map(matrix, batch)))) for batch in batches]).T

    def mean_energy(self, x: Floats) -> float:
        """Of the squared energy norms of some rows of coordinates."""
        return abs(float(np.sum(x * (x @ self._energy)))) / len(x)

    def products(self) -> Floats:
        """The fields' Euclidean ones with each other. Collective."""
        return self.tested(self._fields)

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
    outputs: list[Sample | None]  # None for a functional that is affine in u


@dataclass(frozen=True)
class _State:
    coordinates: Floats  # of u, and then of the previous states
    constants: Floats
    size: float


def sample_size(modes: int, doublings: int) -> int:
    return min(max(_PER_MODE * modes, _FEWEST) << doublings, _MOST)


def is_affine(output: CompiledForm, u: fem.Function) -> bool:
    """Whether a functional is a fixed row times u, plus a fixed number."""
    if output.constants or any(
        f is not u and f.function_space == u.function_space for f in output.functions
    ):
        return False
    slope = ufl.algorithms.expand_derivatives(ufl.derivative(output.source, u))
    return not slope.empty() and u not in slope.coefficients()


class Trainer:
    """Fits the samples on perturbed snapshots. Everything here is collective.

    The states are shared out among some `members`, so that the samples hold for their Functions.
    """

    def __init__(
        self, sweep: Sweep, snapshots: Snapshots, modes: PodBasis, members: Sequence[Coefficients]
    ) -> None:
        self._sweep, self._snapshots, self._modes = sweep, snapshots, modes
        self._comm, self._random = snapshots.comm, np.random.default_rng(len(snapshots.runs))
        self._states, self._members = list(self._perturbed_states()), members[:_MOST_MEMBERS]

    def samples(self, doublings: int) -> Samples:
        sweep, modes, outputs = self._sweep, self._modes, list(self._sweep.outputs.values())
        sampled = [form for form in outputs if not is_affine(form, sweep.equation.u)]
        size = sample_size(modes.count, doublings)
        main, *others = self._drawn([sweep.form, *sampled], [size] + [_OF_AN_OUTPUT] * len(sampled))
        pools = [SampledForm(sweep.form, main, sweep.states, modes.rows, sweep.equation.derivative)]
        pools += map(partial(SampledForm, states=sweep.states, rows=modes.rows), sampled, others)
        exact, values, functions = self._exact(sampled, pools)
        inverse = self._typical_inverse(pools[0])
        tests = pools[0].basis @ inverse.T

        def rows(which: int, number: int) -> tuple[Floats, Floats]:
            pool, state = pools[which], self._states[number]
            pool.set_functions(functions[number][which])
            self._set_sampled(pool, state)
            if not which:
                return pool.contributions(tests) / state.size, inverse @ exact[number] / state.size
            scale = np.fmax.reduce(np.abs(values[:, which - 1]), initial=0.0) or 1.0
            return pool.contributions(None) / scale, values[[number], which - 1] / scale

        def fit(which: int) -> Sample:
            share = range(self._comm.rank, len(self._states), self._comm.size)
            pairs = (rows(which, number) for number in share)
            finite = (pair for pair in pairs if all(np.isfinite(a).all() for a in pair))
            return fitted(self._comm, pools[which].sample, finite)

        solved, *of_outputs = map(fit, range(len(pools)))
        by_form = dict(zip(sampled, of_outputs, strict=True))
        return Samples(solved, [by_form.get(form) for form in outputs])

    def _perturbed_states(self) -> Iterator[_State]:
        modes, runs, earlier = self._modes, self._snapshots.runs, len(self._sweep.states) - 1
        steps = [(run, step) for run in runs for step in range(len(run.coordinates))]
        order = np.resize(self._random.permutation(len(steps)), _STATES)
        # The weak modes get more than their share, so that the sample holds them too.
        spread = np.sqrt(modes.values / modes.values.sum()) if modes.values.any() else 0.0
        for run, step in (steps[n] for n in order):
            solutions = modes.coordinates(run.coordinates[: step + 1], run.boundaries[: step + 1])
            x = np.array([*solutions[::-1], *modes.initial() * 2][: earlier + 1])
            size = run.size / np.sqrt(len(run.coordinates)) or 1.0
            x[0, : modes.count] += (
                _PERTURBATION * size * spread * self._random.normal(size=modes.count)
            )
            yield _State(x, run.constants[step], size)

    def _on_mesh(self, states: list[_State]) -> Iterator[list[_State]]:
        """Batches of the states, each with some member's Functions in the form."""
        count = min(len(self._members), len(states))
        for number, coefficients in enumerate(self._members[:count]):
            with coefficients():
                share = states[len(states) * number // count : len(states) * (number + 1) // count]
                yield from map(list, batched(share, 16))

    def _exact(
        self, outputs: list[CompiledForm], pools: list[SampledForm]
    ) -> tuple[Floats, Floats, list[list[list[Floats]]]]:
        """For each state: the tested residual and the functionals on the whole mesh, and the
        Functions' values in each pool."""
        residuals, values, functions = [], [], []
        for batch in self._on_mesh(self._states):
            fields, loads = self._modes.fields(np.vstack([s.coordinates for s in batch])), []
            functions += [[pool.read_functions() for pool in pools]] * len(batch)
            for state, own in zip(batch, np.split(fields, len(batch)), strict=True):
                self._set_on_mesh(state, own)
                loads.append(self._sweep.form.assemble_vector())
                values.append([form.assemble_scalar() for form in outputs])
            residuals.append(self._modes.tested(np.array(loads)))
        return np.vstack(residuals), summed(self._comm, values), functions

    def _drawn(self, forms: list[CompiledForm], sizes: list[int]) -> list[Sample]:
        """Each entity's score is its part in a form, tested with random sums of the modes."""
        modes, u = self._modes, self._sweep.equation.u
        sketch = np.zeros((_SKETCH, modes.size))
        sketch[:, : modes.lifts.stop] = self._random.normal(size=(_SKETCH, modes.lifts.stop))
        tests = np.empty((len(u.x.array), _SKETCH))
        for column, field in zip(tests.T, modes.fields(sketch), strict=True):
            assign(u, field)
            column[:] = u.x.array
        squares = [[np.zeros(len(integral)) for integral in form.integrals] for form in forms]
        for state in chain.from_iterable(self._on_mesh(self._states[:_SCORED_STATES])):
            self._set_on_mesh(state, modes.fields(state.coordinates))
            for form, totals in zip(forms, squares, strict=True):
                for total, integral in zip(totals, form.refreshed(), strict=True):
                    parts = integral.tensors(form.constant_values(), 1).reshape(
                        len(integral), -1 if len(integral) else 1
                    )
                    if integral.is_tested:
                        at_dofs = tests[unrolled(integral.rows, integral.block)]
                        parts = np.einsum("ei,eik->ek", parts, at_dofs)
                    total += np.nan_to_num(np.sum((parts / state.size) ** 2, axis=1), posinf=0.0)
        return [
            draw(self._comm, entity_names(form), list(map(np.sqrt, totals)), size)
            for form, totals, size in zip(forms, squares, sizes, strict=True)
        ]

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
