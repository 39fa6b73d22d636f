"""Candidate wells for a linear model, each tried alone, on one space.

A candidate is a diagonal exchange R at a few nodes. It gives the load q = R (p - u), where p is
either held or follows from the rate, the sum of q. Its effect d on the model's own run solves
E d = q + s M d_before, in the space and the candidate's local correctors Z. So the model's own
matrix is factored once, and a candidate adds only small dense systems.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.arrays import Floats, Mask, Sparse, offsets_of
from cem_dolfinx.basis.offline import Offline
from cem_dolfinx.blocks.assembled import loads_on_blocks
from cem_dolfinx.blocks.functions import BlockFunctions
from cem_dolfinx.blocks.nodes import Nodes
from cem_dolfinx.blocks.regions import blocks_near
from cem_dolfinx.errors import InputError
from cem_dolfinx.parallel import summed
from cem_dolfinx.progress import Progress
from cem_dolfinx.solve.pilot import PlainStep
from cem_dolfinx.solve.spaces.trial import LinearOperator
from cem_dolfinx.solve.steps.stepper import Discrete

type Controls = Callable[[float, float], tuple[Mask, Floats]]
"""For a start and an end: which candidates hold their rate; and that rate, or else their value."""

_DEPENDENT = 1e-9  # of a corrector's energy: if the space leaves less of it, it is dropped


@dataclass(frozen=True)
class CandidateResponses:
    """The same on every rank. A part is a step, or a piece of one between breaks.

    Attributes:
        parts: For each step, the start and the length of its parts.
        values: [part, candidate]: the unknown in the candidate.
        rates: [part, candidate]: the sum of its load.
        readings: [part, candidate, column]: those of the loading, with that candidate in place.
    """

    parts: list[list[tuple[float, float]]]
    values: Floats
    rates: Floats
    readings: Floats


def candidate_responses(
    offline: Offline,
    discrete: Discrete,
    steps: Sequence[PlainStep],
    exchanges: Sparse,
    controls: Controls,
    progress: Progress,
) -> tuple[Floats, Floats, Floats]:
    """The arrays of `CandidateResponses`, given the model's own `steps`. Collective."""
    exchanges = sp.csc_array(exchanges)
    layout, count, linear = offline.galerkin.layout, exchanges.shape[1], discrete.equation.linear
    is_sound = np.all((exchanges.data >= 0) & (exchanges.data < np.inf))
    totals = summed(layout.comm, exchanges.sum(axis=0) if is_sound else np.full(count, np.nan))
    if not (totals > 0).all():
        raise InputError("exchanges: each column needs a positive entry, and none may be negative")
    if linear and linear.closed and any(step.regime.all() for step in steps):
        raise InputError(
            "candidates: the domain is closed and stores next to nothing, so a rate has "
            "nowhere to go. Hold a boundary or a well at a pressure."
        )
    held = [controls(step.start, step.start + step.length) for step in steps]
    values, rates = np.empty((2, len(steps), count))
    readings = np.empty((len(steps), count, discrete.columns().shape[1]))
    supports = blocks_near(layout, loads_on_blocks(layout, exchanges), offline.options.layers)
    local, done = offline.correctors().local(supports), 0
    operators: dict[object, LinearOperator] = {}
    for chosen in local.batches:
        progress("candidates", done, count)
        nodes = Nodes.of(layout, exchanges[:, chosen])
        batch = _Batch(offline, discrete, nodes, local.solve(chosen, nodes, exchanging=True))
        for n, (step, (by_rate, given)) in enumerate(zip(steps, held, strict=True)):
            key = step.mass_factor, step.regime.tobytes()
            ties = discrete.equation.loading.ties(step.regime)
            if key not in operators:
                tracked = (discrete.columns() @ ties).view if ties.shape[1] else None
                operators = {key: discrete.trial.step_operator(step.mass_factor, tracked)}
            batch.prepare(operators[key], step.mass_factor, ties)
            found = batch.advance(step.x, by_rate[chosen], given[chosen])
            values[n, chosen], rates[n, chosen], readings[n, chosen] = found
        done += len(chosen)
    progress("candidates", done, count)
    offline.release_patches()
    return values, rates, readings


@dataclass(frozen=True)
class _Condensed:
    """One candidate's step, reduced to its nodes. V is the space, and T its values at the nodes."""

    projected: Floats  # E^-1 V^T E Z: the part of Z that the space has
    unit: Floats  # combinations of the rest of Z, orthonormal in E
    at_nodes: Floats  # their values
    responses: Floats  # E^-1 T^T
    admittance: Floats  # q for a unit difference between p and u at each node


class _Batch:
    """Some candidates, each with its effect V y + Z a. Construction and steps are collective."""

    def __init__(
        self,
        offline: Offline,
        discrete: Discrete,
        nodes: Nodes,
        correctors: Sequence[BlockFunctions],
    ) -> None:
        galerkin, whole = offline.galerkin, BlockFunctions.side_by_side(correctors)
        self._discrete, self._nodes, self._size = discrete, nodes, galerkin.size
        starts = offsets_of([each.count for each in correctors]).tolist()
        self._spans = list(zip(nodes.spans, map(slice, starts, starts[1:]), strict=False))
        self._stiffness, self._mass = galerkin.products_with(whole)
        self._picks = sp.csc_array(galerkin.projection.tested(nodes.picks))  # T^T
        self._each_picks = [self._picks[:, span] for span in nodes.spans]
        self._own_at_nodes, self._inner = nodes.values_of(whole).toarray(), galerkin.inner
        columns = loads_on_blocks(galerkin.layout, discrete.equation.loading.columns)
        self._own_readings = summed(galerkin.layout.comm, whole.tested(columns))
        self._y, self._a = np.zeros((galerkin.size, len(correctors))), np.zeros(whole.count)
        self._operator: LinearOperator | None = None

    def prepare(self, operator: LinearOperator, mass_factor: float, ties: Sparse) -> None:
        """For steps with the model's `operator`, which has this mass factor and these ties."""
        if operator is self._operator:
            return
        self._operator, self._mass_factor, size = operator, mass_factor, self._size
        energy, tied = self._stiffness + mass_factor * self._mass, self._own_readings @ ties
        energy -= np.vstack([self._discrete.columns() @ ties, tied]) @ tied.T
        projected = operator.solve(energy[:size], 0.0)
        responses = operator.solve(self._picks.toarray(), 0.0)
        self._condensed = []
        for (nodes, own), picks in zip(self._spans, self._each_picks, strict=True):
            inner = energy[size:][own, own]
            scale = 1 / np.sqrt(np.where(inner.diagonal() > 0, inner.diagonal(), np.inf))
            rest = inner - self._inner(energy[:size, own], projected[:, own])
            sizes, unit = np.linalg.eigh(rest * scale * scale[:, None])
            unit = scale[:, None] * unit[:, sizes > _DEPENDENT] / np.sqrt(sizes[sizes > _DEPENDENT])
            at_nodes = (
                self._own_at_nodes[nodes, own] - self._inner(picks, projected[:, own])
            ) @ unit
            impedance = self._inner(picks, responses[:, nodes]) + at_nodes @ at_nodes.T
            roots = np.sqrt(np.outer(*[self._nodes.weights[nodes]] * 2))
            admittance = roots * np.linalg.inv(np.eye(len(roots)) + roots * impedance)
            parts = projected[:, own].copy(), unit, at_nodes, responses[:, nodes].copy(), admittance
            self._condensed.append(_Condensed(*parts))

    def advance(self, x: Floats, by_rate: Mask, given: Floats) -> tuple[Floats, Floats, Floats]:
        """Each candidate's value, rate and readings, if the model's own run has reached x."""
        assert self._operator is not None
        across, inner = np.split(self._mass_factor * self._mass, [self._size])
        loads, own_loads = self._mass_factor * self._discrete.trial.mass(self._y), 0 * self._a
        for n, (_, own) in enumerate(self._spans):
            loads[:, n] += across[:, own] @ self._a[own]
            own_loads[own] = inner[own, own] @ self._a[own]
            own_loads[own] += self._inner(across[:, own], self._y[:, n])
        self._y = y = self._operator.solve(loads, 0.0)
        values, rates = np.empty((2, len(self._spans)))
        readings = np.empty((len(self._spans), self._own_readings.shape[1]))
        for n, ((_, own), step) in enumerate(zip(self._spans, self._condensed, strict=True)):
            weights = (own_loads[own] - self._inner(step.projected, loads[:, n])) @ step.unit
            shut = self._inner(self._each_picks[n], x + y[:, n]) + step.at_nodes @ weights
            back, forth = step.admittance @ shut, step.admittance.sum(axis=1)
            values[n] = (given[n] + back.sum()) / forth.sum() if by_rate[n] else given[n]
            flows = values[n] * forth - back
            rates[n] = given[n] if by_rate[n] else flows.sum()
            self._a[own] = step.unit @ (weights + flows @ step.at_nodes)
            y[:, n] += step.responses @ flows - step.projected @ self._a[own]
            readings[n] = self._a[own] @ self._own_readings[own]
        return values, rates, readings + self._inner(y + x[:, None], self._discrete.columns())
