"""The response of each of many candidate wells, on one basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cem_dolfinx import CandidateResponses
from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.loads import well_weights
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.model import FlowModel, Well
from cem_dolfinx.flow.physics.forcing import change_times, forcing_at
from cem_dolfinx.flow.physics.laws import nonlinear_key
from cem_dolfinx.flow.validation import check_wells
from cem_dolfinx.parallel import on_root, warn
from cem_dolfinx.progress import Progress


@dataclass(frozen=True)
class Placement:
    """Indexed [candidate, step]: pressures at the steps' ends, and mean rates.

    `pressures` and `rates` are each candidate's own. The others are by name, for the model's wells
    and probes with that one candidate in place. All are NaN once the rock is depleted.
    """

    times: Floats
    pressures: Floats
    rates: Floats
    well_pressures: dict[str, Floats]
    well_rates: dict[str, Floats]
    probe_pressures: dict[str, Floats]


def checked_candidates(flow: Discretisation, candidates: Sequence[Well]) -> FlowModel:
    """The model with the candidates as its wells. Collective."""
    if not candidates or not all(isinstance(well, Well) for well in candidates):
        raise InputError("candidates: expected one or more of `Well`")
    model = replace(flow.given, wells=tuple(candidates))
    try:
        on_root(flow.comm, lambda: check_wells(model, flow.flowing.mask))
    except InputError as error:
        raise InputError(str(error).replace("wells", "candidates", 1)) from None
    if key := flow.nonlinear_key or on_root(flow.comm, lambda: nonlinear_key(model)):
        raise InputError(
            f"candidates: with {key} the model is not linear. Add each to the model in turn, and "
            "run it on a saved basis."
        )
    return model


def place(problem: FlowProblem, candidates: FlowModel, progress: Progress) -> Placement:
    """`problem` is in the density formulation. Collective."""
    model, alone = problem.model, replace(candidates, sources=(), boundary={})
    # A change of control splits a step, and no candidate's answer may depend on the others.
    alike: dict[tuple[float, ...], list[int]] = {}
    for n, well in enumerate(alone.wells):
        alike.setdefault(tuple(change_times(replace(alone, wells=(well,)))), []).append(n)
    shape = len(alone.wells), len(model.step_sizes)
    pressures = np.empty((1 + len(model.wells) + len(model.probes), *shape))
    rates = np.empty((1 + len(model.wells), *shape))
    for chosen in alike.values():
        some = replace(alone, wells=tuple(alone.wells[n] for n in chosen))
        pressures[:, chosen], rates[:, chosen] = _by_step(problem, some, progress)
    if (failing := ~(pressures[0] >= 0).all(axis=1)).any():
        warn(
            problem.flow.comm,
            f"{failing.sum()} of {len(failing)} candidates, first "
            f"{candidates.wells[failing.argmax()].name!r}, fall below zero pressure or deplete the "
            "rock: their rates are more than it can deliver",
        )
    names = [well.name for well in model.wells]
    return Placement(
        np.cumsum(model.step_sizes),
        pressures[0],
        rates[0],
        dict(zip(names, pressures[1:], strict=False)),
        dict(zip(names, rates[1:], strict=True)),
        dict(zip(model.probes, pressures[1 + len(names) :], strict=True)),
    )


def _by_step(
    problem: FlowProblem, candidates: FlowModel, progress: Progress
) -> tuple[Floats, Floats]:
    """As `_outputs`, but for whole steps and in SI units."""
    flow, potential = problem.flow, problem.flow.potential

    def controls(start: float, end: float) -> tuple[Mask, Floats]:
        forcing = forcing_at(candidates, potential, (start + end) / 2)
        held = potential.from_excess(forcing.well_values * ~forcing.by_rate)
        return forcing.by_rate, np.where(forcing.by_rate, forcing.well_values, held)

    exchanges = flow.loads.on_dofs(lambda: well_weights(candidates, flow.flowing.mask))
    exchanges /= flow.model.fluid.viscosity
    found = problem.transient.candidates(
        exchanges, controls, breaks=change_times(candidates), progress=progress
    )
    pressures, rates = _outputs(problem, found)
    ends = np.cumsum([len(parts) for parts in found.parts])
    lengths = np.array([length for parts in found.parts for _, length in parts])
    volumes = np.add.reduceat(rates * lengths, [0, *ends[:-1]], axis=-1)
    rates = volumes / (np.array(problem.model.step_sizes) * potential.reference_share)
    return pressures[..., ends - 1] + potential.datum, rates


def _outputs(problem: FlowProblem, found: CandidateResponses) -> tuple[Floats, Floats]:
    """[which, candidate, part], for the candidate, then the wells, then the probes."""
    model, loading, potential = problem.model, problem.loading, problem.flow.potential
    shape, no_faces = found.values.T.shape, np.zeros(len(model.boundary))
    pressures = np.full((1 + len(model.wells) + len(model.probes), *shape), np.nan)
    rates, is_sound = pressures[: 1 + len(model.wells)].copy(), np.ones(shape[0], dtype=bool)
    for n, (start, length) in enumerate(part for parts in found.parts for part in parts):
        loading.set(forcing_at(model, potential, start + length / 2))
        is_sound &= potential.compressibility * found.values[n] > -1
        for each in np.flatnonzero(is_sound):
            try:
                outputs = loading.split(loading.outputs(found.readings[n, each], no_faces))
            except SolverError:  # it depletes the rock at another well
                is_sound[each] = False
                continue
            own = potential.to_excess(found.values[n, each, None])
            pressures[:, each, n] = np.hstack(
                [own, outputs.well_pressures, outputs.probe_pressures]
            )
            rates[:, each, n] = np.hstack([found.rates[n, each], outputs.well_rates])
    return pressures, rates
