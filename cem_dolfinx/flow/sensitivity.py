"""The gradient of a weighted sum of a run's results, by the rock and by the wells' targets."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow.factors import Factors, Gradient
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.parallel import fail_together

type Weights = Mapping[str, ArrayLike] | None


def gradient(
    problem: FlowProblem, general: FlowProblem, weights: Mapping[str, Weights]
) -> Gradient:
    """`problem` has made the run, and `general` has the same data in the general equation.

    `weights` are by the keywords of `Run.gradient`. Collective.
    """
    flow, model, steps = problem.flow, problem.model, problem.transient.step
    wells, loading = [well.name for well in model.wells], general.loading
    means, ends = np.zeros((2, loading.output_count, steps))
    with fail_together(flow.comm):
        per_rate = 1 / flow.potential.reference_share
        for keyword, names, rows, factor in (
            ("well_rates", wells, loading.split(means).well_rates, per_rate),
            ("final_well_rates", wells, loading.split(ends).well_rates, per_rate),
            ("well_pressures", wells, loading.split(ends).well_pressures, 1.0),
            ("probe_pressures", list(model.probes), loading.split(ends).probe_pressures, 1.0),
        ):
            rows[:] = factor * _table(keyword, weights[keyword], names, steps)
        if not any(weights.values()):
            raise InputError("gradient: give weights for a well's or a probe's results")
    rock_map = flow.rock_map
    rock = problem.rock or rock_map.coefficients(Factors())
    on_arrays, own = general.transient.output_gradient(
        means.T, ends.T, rock_map.functions, run=problem.transient
    )
    first_cell = len(wells) + len(model.outside)
    if not own.size:
        own = np.zeros((steps, first_cell + len(rock.well_cells)))
    found = rock_map.transposed(rock, on_arrays, own[:, first_cell:].sum(axis=0))

    cells = [np.zeros(0)] * 2
    if found is not None:
        cells = [a.reshape(model.grid.cells) for a in (found[0].permeability, found[0].pore_volume)]
    permeability, pore_volume = flow.comm.bcast(cells) if flow.is_everywhere else cells
    faults, by_well = flow.comm.bcast(found and (found[0].faults, found[1].tolist()))
    targets = np.pad(own[:, : len(wells)], ((0, steps - len(own)), (0, 0)))
    named = (dict(zip(wells, values, strict=True)) for values in (by_well, targets.T))
    return Gradient(permeability, pore_volume, faults, next(named), next(named))


def _table(keyword: str, given: Weights, names: list[str], steps: int) -> Floats:
    table = np.zeros((len(names), steps))
    for name, weights in (given or {}).items():
        if name not in names:
            raise InputError(
                f"{keyword}: the model has no {name!r}, but {', '.join(names) or 'none'}"
            )
        values = np.asarray(weights, dtype=float)
        if values.shape not in ((), (steps,)):
            raise InputError(
                f"{keyword}: {name!r} needs a weight for each of the {steps} steps that were "
                f"taken, got the shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError(f"{keyword}: a weight of {name!r} is not finite")
        table[names.index(name)] = values
    return table
