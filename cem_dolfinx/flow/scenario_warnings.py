"""The warnings of a run, for many scenarios: each kind is given once, with the first one's name."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cem_dolfinx.arrays import Floats, Mask
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.elements.element_checks import overshoot_warning
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.model import FlowModel
from cem_dolfinx.flow.wells.closures import closure_warning
from cem_dolfinx.parallel import largest, smallest, warn

_OFF_TABLE = 1e-3  # of the table's range: so little beyond it changes nothing


def warn_of_pressures(flow: Discretisation, pressures: Floats, names: Sequence[str]) -> None:
    """`pressures` are indexed [well or probe, scenario, step]. Collective."""

    def tell(bad: Mask, fault: Callable[[float], str]) -> None:
        if (scenarios := np.flatnonzero(bad.any(axis=(0, 2)))).size:
            first = scenarios[0]
            step, place = np.argwhere(bad[:, first].T)[0]
            warn(
                flow.comm,
                f"{_scenarios(names[first], len(scenarios))}: step "
                f"{step + 1}: {fault(pressures[place, first, step])}",
            )

    tell(pressures < 0, flow.given.wording.below_zero)
    if flow.given.fluid.table is not None:
        tell(_is_off_table(flow.given, pressures), _table_fault(flow.given))


def warn_of_closures(
    problem: FlowProblem, regimes: Sequence[Mapping[int, Floats]], names: Sequence[str]
) -> None:
    """`regimes` has those of each scenario, by step. Collective."""
    closed: dict[tuple[str, str], dict[int, int]] = {}  # the first step, by scenario
    for number, by_step in enumerate(regimes):
        for step, regime in by_step.items():
            limits = problem.loading.closing(regime)
            for well, limit in zip(problem.model.wells, limits, strict=True):
                if remark := closure_warning(limit):
                    closed.setdefault((well.name, remark), {}).setdefault(number, step)
    for (name, remark), steps in closed.items():
        first = min(steps)
        warn(
            problem.flow.comm,
            f"{_scenarios(names[first], len(steps))}: step {steps[first] + 1}: well {name!r} "
            f"{remark}",
        )


def warn_of_field(
    flow: Discretisation,
    model: FlowModel,
    name: str,
    wells: Floats,
    excess: Callable[[int], Floats],
) -> None:
    """Look at one scenario's field, as a run does, after the first step and the last. Collective.

    `wells` are its wells' pressures, indexed [well, step].
    """
    has_table, steps = model.fluid.table is not None, wells.shape[1]
    is_inside = has_table and not _is_off_table(model, wells).any()
    for step in sorted({0, steps - 1}) if is_inside or model.scheme == "elements" else ():
        own, seen = flow.pressures(excess(step)), wells[:, : step + 1]
        low, high = own.min(initial=np.inf), own.max(initial=-np.inf)
        extremes = np.array([smallest(flow.comm, low), largest(flow.comm, high)])
        message = None
        if model.scheme == "elements":
            message = overshoot_warning(model, extremes, seen[~np.isnan(seen)].tolist())
        if is_inside and (beyond := extremes[_is_off_table(model, extremes)]).size:
            message = _table_fault(model)(beyond[0])
        if message:
            warn(flow.comm, f"scenario {name}: step {step + 1}: {message}")
            return


def _scenarios(first: str, count: int) -> str:
    return f"scenario {first}" + f" and {count - 1:,} more" * (count > 1)


def _table_range(model: FlowModel) -> tuple[float, float]:
    assert model.fluid.table is not None
    return model.fluid.table[0][0], model.fluid.table[-1][0]


def _is_off_table(model: FlowModel, pressures: Floats) -> Mask:
    low, high = _table_range(model)
    return np.maximum(low - pressures, pressures - high) > _OFF_TABLE * (high - low)


def _table_fault(model: FlowModel) -> Callable[[float], str]:
    return lambda pressure: model.wording.off_table(pressure, *_table_range(model))
