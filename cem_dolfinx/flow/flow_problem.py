"""A flow model in one formulation, handed to the engine as a transient problem."""

import copy
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal

import numpy as np

from cem_dolfinx import FineGrid, LinearModel, MultiscaleSpace, TransientProblem
from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow.discrete.discretisation import Discretisation
from cem_dolfinx.flow.discrete.flow_loading import (
    DEPLETED,
    FlowLoading,
    LinearLoading,
    Outputs,
)
from cem_dolfinx.flow.discrete.forms import jit_options
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.discrete.rounding import AT_REST
from cem_dolfinx.flow.discrete.well_loading import WellLoading
from cem_dolfinx.flow.flow_space import digest
from cem_dolfinx.flow.model import (
    CellList,
    CellRange,
    FlowModel,
    Grid,
    Schedule,
    cell_index,
    is_range,
)
from cem_dolfinx.flow.physics.connectivity import face_cells
from cem_dolfinx.flow.physics.forcing import Forcing, change_times, forcing_at, has_further_limits
from cem_dolfinx.flow.physics.laws import nonlinear_key
from cem_dolfinx.flow.settings import Formulation
from cem_dolfinx.parallel import fail_together, on_root, warn
from cem_dolfinx.time_scales import mean_over

_POOR_STEPS = 0.05  # as for the error in space


def check_formulation(flow: Discretisation, formulation: Formulation) -> None:
    if formulation not in ("pressure", "density"):
        raise InputError(f'formulation: expected "pressure" or "density", got {formulation!r}')
    if formulation == "density" and flow.nonlinear_key:
        raise InputError(
            f"solver.formulation: with {flow.nonlinear_key} the model is not linear in the "
            'density. Use "pressure".'
        )


class FlowProblem:
    """The unknown is the pressure less the datum, or the potential. Everything is collective.

    A model that is linear in the density runs as the space's own linear model. Any other, and any
    with `Factors`, runs in the general equation.
    """

    def __init__(
        self,
        flow: Discretisation,
        space: MultiscaleSpace | FineGrid,
        formulation: Formulation,
        *,
        corrected: bool | Literal["lifts"] = True,
        general: bool = False,
        **options: Any,
    ) -> None:
        """`options` are those of `TransientProblem`."""
        self.flow, self.model, self.formulation = flow, flow.given, formulation
        forms, potential, is_density = flow.forms, flow.potential, formulation == "density"
        self.is_general = general or flow.nonlinear_key is not None
        self.rock: Coefficients | None = None  # as the model gives it
        self._general = cache(
            partial(
                FlowProblem, flow, space, "pressure", corrected=corrected, general=True, **options
            )
        )
        self.loading = self._loading(corrected)
        self.loading.resolution = AT_REST * abs(potential.datum)
        linear = None
        if not self.is_general:
            c = potential.compressibility
            linear = LinearModel(c, potential.from_excess, lambda excess: np.exp(c * excess))
            linear = LinearModel(c, closed=flow.hardly_stores) if is_density else linear
        forms.assign(forms.excess, self.from_excess(flow.initial_excess))
        self.transient = TransientProblem(
            None if is_density else forms.residual(general=self.is_general),
            forms.excess,
            space,
            steps=self.model.step_sizes,
            previous=() if is_density else forms.old_excess,
            dt=() if is_density else forms.step_size,
            update=self._update(),
            breaks=change_times(self.model),
            time_tolerance=self.model.time_tolerance,
            step_limits=_step_limits(self.model),
            loading=self.loading,
            linear=linear,
            nodal_laws=forms.nodal_laws(),
            dof_numbers=flow.mesh.dof_numbers,
            jit_options=jit_options(),
            **options,
        )

    def restarted(
        self,
        model: FlowModel,
        estimate: bool | Literal["sampled"] | None = None,
        rock: Coefficients | None = None,
    ) -> "FlowProblem":
        """With this `rock`, or else with its own."""
        key = None if self.is_general else on_root(self.flow.comm, lambda: nonlinear_key(model))
        if key and self.formulation == "density":
            raise InputError(
                f"well_controls: with {key} the model is no longer linear in the density. Use the "
                '"pressure" formulation.'
            )
        other = copy.copy(self.in_general() if key or rock else self)
        other.model, other.rock = model, rock or self.rock
        other.transient = other.transient.restarted(
            steps=model.step_sizes,
            update=other._update(),
            breaks=change_times(model),
            estimate=estimate,
        )
        return other

    def warn_of_long_steps(self, time_error: float) -> None:
        if self.transient.time_tolerance is None and time_error > _POOR_STEPS:
            warn(
                self.flow.comm,
                f"the steps are too long: the estimated error in time is {time_error:.2g} of "
                "the results' range. Set time.tolerance, or give shorter steps.",
            )

    def in_general(self) -> "FlowProblem":
        """A problem in the same space that has the general equation."""
        return self if self.is_general else self._general()

    def set(self, forcing: Forcing, rock: Coefficients | None) -> None:
        """Give the equation the data of a solve. Runs share the forms and the loading."""
        if isinstance(self.loading, WellLoading):
            self.flow.rock_map.use(rock)
            self.loading.rock_factors = 1.0 if rock is None else rock.well_cells
        self.loading.set(forcing)

    def mass_gained(self) -> tuple[float, float]:
        flow = self.flow
        if self.rock is not None:
            flow.rock_map.use(self.rock)
        rock = flow.forms.rock if self.rock is None else flow.forms.varied
        return flow.mass_gained(self.excess(), self.formulation == "density", rock)

    def excess(self) -> Floats:
        """The accepted pressure less the datum, at the owned dofs."""
        values: Floats = self.transient.solution().x.array[: self.flow.mesh.size].copy()
        with fail_together(self.flow.comm):
            if self.formulation == "density" and self.flow.potential.depleted(values):
                raise SolverError(DEPLETED)
        return self.to_excess(values)

    def to_excess(self, unknown: Floats) -> Floats:
        return self.flow.potential.to_excess(unknown) if self.formulation == "density" else unknown

    def from_excess(self, excess: Floats) -> Floats:
        return self.flow.potential.from_excess(excess) if self.formulation == "density" else excess

    def in_si_units(self, parts: Sequence[tuple[float, Floats]]) -> Outputs:
        """A step's mean rates at the reference density, and the pressures at its end."""
        potential = self.flow.potential
        mean = self.loading.split(mean_over(parts) / potential.reference_share)
        last = self.loading.split(parts[-1][1] + potential.datum)
        rates = mean.source_rates, mean.well_rates, mean.face_rates
        return Outputs(*rates, last.well_pressures, last.probe_pressures)

    def _update(self) -> Callable[[float, float], None]:
        model, potential, rock = self.model, self.flow.potential, self.rock
        shared = copy.copy(self)  # without its run, which would then never be freed
        vars(shared).pop("transient", None)
        return lambda start, end: shared.set(forcing_at(model, potential, (start + end) / 2), rock)

    def _loading(self, corrected: bool | Literal["lifts"]) -> FlowLoading:
        flow, model = self.flow, self.model
        kinds = ["source"] * len(model.sources) + ["well"] * len(model.wells)
        places = [_place_name(source.cells, model.grid) for source in model.sources]
        places += [_place_name(well.cells, model.grid) for well in model.wells]
        kinds += ["outside"] * len(model.outside)
        places += [_place_name(each.cells, model.grid) for each in model.outside]
        start = model.initial_pressure
        start_name = on_root(
            flow.comm, lambda: digest(start) if isinstance(start, np.ndarray) else start
        )
        regions = on_root(flow.comm, lambda: _driven_regions(flow))
        description: dict[str, Any] = {
            "column_names": [r and f"{kind} {r}" for kind, r in zip(kinds, places, strict=True)],
            "shape_names": list(model.boundary),
            "regions": {f"region {n}": partial(flow.region, n) for n in regions},
            "start_name": f"{self.formulation} {start_name}",
            "capacity": flow.potential.compressibility,
            "corrected": corrected,
        }
        if self.is_general:
            nodes = flow.loads.well_nodes(model.rock.permeability_modulus)
            storage = np.append([w.storage for w in model.wells], np.zeros(len(model.outside)))
            mean = flow.mean_density() if has_further_limits(model) else None
            given = flow.inflow(nodes), storage, flow.potential.datum, mean
            return WellLoading(flow.loads, nodes, *given, **description)
        return LinearLoading(
            flow.loads, flow.potential, self.formulation == "density", **description
        )


def _step_limits(model: FlowModel) -> list[tuple[float, float]]:
    """The model's longest steps. A further entry cuts the step at the end of each first step."""
    usual = model.step_limits or Schedule((0.0,), (np.inf,))
    limits = dict(zip(usual.times, usual.values, strict=True))
    ends = np.cumsum(model.step_sizes)
    for time, size in sorted(model.first_steps.items()):
        if time < ends[-1] and time + size < ends[ends.searchsorted(time, side="right")]:
            limits.setdefault(time + size, usual.values[bisect_right(usual.times, time + size) - 1])
    return sorted(limits.items())


def _driven_regions(flow: Discretisation) -> list[int]:
    """A region conserves its mass only if the space holds its own constant."""
    model = flow.model
    if flow.flowing.regions < 2:
        return []
    sides = (cell_index(face_cells(face, model.grid.dim), model.grid) for face in model.boundary)
    places = [*model.driven_cells, *sides]
    return sorted({int(n) for cells in places for n in np.unique(flow.flowing.labels[cells])} - {0})


def _place_name(cells: CellRange | CellList, grid: Grid) -> str | None:
    if is_range(cells):
        return str([part.indices(n) for part, n in zip(cells, grid.cells, strict=True)])
    return digest(cells) if cells else None
