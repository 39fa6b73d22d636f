"""A simulation that advances one step at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import Clock
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.flow.density import DensityStepper
from cem_dolfinx.flow.discretisation import Discretisation
from cem_dolfinx.flow.forcing import Forcing, forcing_during, step_parts
from cem_dolfinx.flow.model import FlowModel, Schedule, WellControl
from cem_dolfinx.flow.pressure import PressureStepper
from cem_dolfinx.flow.pressure_field import PressureField
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.flow.settings import Formulation
from cem_dolfinx.flow.stepper import Frame, Outcome, Stepper
from cem_dolfinx.flow.validation import check_forcing
from cem_dolfinx.parallel import warn
from cem_dolfinx.solve.newton import NewtonFailure
from cem_dolfinx.solve.trial import Trial

type State = dict[str, Any]

_MOST_HALVINGS = 8


def make_stepper(
    flow: Discretisation, trial: Trial, frame: Frame, formulation: Formulation, prefix: str
) -> Stepper:
    if formulation == "density":
        return DensityStepper(flow, trial, frame)
    return PressureStepper(flow, trial, frame, prefix)


class Run:
    """Every method is collective. Get a run from `Reservoir`."""

    def __init__(
        self, flow: Discretisation, model: FlowModel, stepper: Stepper, clock: Clock
    ) -> None:
        self._flow, self._model, self._stepper, self._clock = flow, model, stepper, clock
        self._times = np.concatenate([[0.0], np.cumsum(model.step_sizes)])
        self._iterations: list[int] = []
        self._net_inflow = self._gross_inflow = 0.0
        self._warned_of_suction = False

    @property
    def step(self) -> int:
        """The number of steps done."""
        return len(self._iterations)

    def advance(self) -> StepReport:
        """Take the next step; in smaller ones if Newton fails."""
        model, loads, potential = self._model, self._flow.loads, self._flow.potential
        if self.step == len(model.step_sizes):
            raise InputError(f"the run has taken all its {self.step} steps")
        start, duration = float(self._times[self.step]), model.step_sizes[self.step]
        with self._clock.running():
            parts = [
                solved
                for part in step_parts(model, start, duration)
                for solved in self._take(*part, halvings=0)
            ]
            self._end_step()

        rates = np.array([self._rates(forcing, outcome) for forcing, outcome in parts])
        volumes = rates * np.array([[forcing.duration] for forcing, _ in parts])
        self._net_inflow += volumes.sum()
        self._gross_inflow += np.abs(volumes).sum()
        self._iterations.append(sum(outcome.iterations for _, outcome in parts))
        mean_rates = (volumes.sum(axis=0) / duration / potential.reference_share).tolist()
        forcing, outcome = parts[-1]
        potentials = loads.reported_potentials(forcing, outcome.means)
        if potential.depleted(potentials):
            raise SolverError(f"step {self.step}: a well is depleted: its density falls to zero")
        pressures = potential.datum + potential.to_excess(potentials)
        self._warn_of_suction(pressures)
        names = [well.name for well in model.wells]
        return StepReport(
            step=self.step,
            time=float(self._times[self.step]),
            newton_iterations=self._iterations[-1],
            substeps=len(parts),
            well_rates=dict(zip(names, mean_rates[loads.wells], strict=True)),
            well_pressures=dict(zip(names, pressures[loads.wells].tolist(), strict=True)),
            boundary_rates=dict(zip(model.boundary, mean_rates[loads.wells.stop :], strict=True)),
            probe_pressures=dict(zip(model.probes, pressures[loads.probes].tolist(), strict=True)),
        )

    def finish(self) -> list[StepReport]:
        """Take all the remaining steps."""
        return [self.advance() for _ in range(self.step, len(self._model.step_sizes))]

    def rerun(
        self,
        *,
        source_rates: Sequence[float | Schedule] | None = None,
        well_controls: Mapping[str, Sequence[WellControl]] | None = None,
        boundary: Mapping[str, float | Schedule] | None = None,
        step_sizes: Sequence[float] | None = None,
    ) -> Self:
        """A new run from step 0 with other controls, which shares this run's set-up.

        `source_rates` has one entry for each source. The mappings name what is to change.
        """
        model = self._model
        wells, boundary = dict(well_controls or {}), dict(boundary or {})
        if unknown := (wells.keys() - {w.name for w in model.wells}) | (
            boundary.keys() - model.boundary.keys()
        ):
            raise InputError(f"the model has no well or pressure face named {min(unknown)!r}")
        rates = [source.rate for source in model.sources] if source_rates is None else source_rates
        if len(rates) != len(model.sources):
            raise InputError(f"source_rates: expected {len(model.sources)} rates, got {len(rates)}")
        model = replace(
            model,
            sources=tuple(replace(s, rate=r) for s, r in zip(model.sources, rates, strict=True)),
            wells=tuple(
                replace(w, controls=tuple(wells.get(w.name, w.controls))) for w in model.wells
            ),
            boundary={**model.boundary, **boundary},
            step_sizes=model.step_sizes if step_sizes is None else tuple(step_sizes),
        )
        check_forcing(model)
        return self._restarted(model)

    def pressure(self) -> Floats | None:
        """On rank 0, the pressure at the grid's nodes; NaN at those that touch no active cell."""
        return self._flow.pressure_on_grid(self._stepper.excess())

    def pressure_field(self) -> PressureField | None:
        """On rank 0, `pressure` together with each side's value at the nodes that are split."""
        return self._flow.pressure_field(self._stepper.excess())

    def summary(self) -> dict[str, Any]:
        """The "fine" object of `summary.json`."""
        dofs = len(self._flow.mesh.grid_nodes)
        return {"dofs": dofs, "seconds": self._clock.seconds(), **self._balance()}

    def state(self) -> State | None:
        """On rank 0, plain arrays from which `restore` continues, on any number of ranks."""
        fields, shared = self._state()
        gathered = {
            f"field_{name}": self._flow.mesh.gather(field) for name, field in fields.items()
        }
        if self._flow.comm.rank:
            return None
        return gathered | {name: np.asarray(value) for name, value in shared.items()}

    def restore(self, state: State | None) -> None:
        """Continue a new run from rank 0's `state`."""
        comm, given = self._flow.comm, state or {}
        names = comm.bcast([name for name in given if name.startswith("field_")])
        shared = comm.bcast({name: value for name, value in given.items() if name not in names})
        scatter = self._flow.mesh.scatter
        self._restore({n.removeprefix("field_"): scatter(given.get(n)) for n in names}, shared)

    def _restarted(self, model: FlowModel) -> Self:
        return type(self)(self._flow, model, self._stepper.restarted(), self._clock.sibling())

    def _state(self) -> tuple[State, State]:
        """The owned values of fields, and the values that all ranks share."""
        return {"excess": self._stepper.excess()}, {
            "iterations": np.array(self._iterations, dtype=int),
            "inflow": [self._net_inflow, self._gross_inflow],
            "seconds": self._clock.seconds(),
        }

    def _restore(self, fields: State, shared: State) -> None:
        self._iterations = shared["iterations"].tolist()
        self._net_inflow, self._gross_inflow = shared["inflow"].tolist()
        self._clock.local_seconds = float(shared["seconds"])
        self._stepper.continue_from(fields["excess"])

    def _balance(self) -> dict[str, Any]:
        nodal = isinstance(self._stepper, DensityStepper)
        gained, moved = self._flow.mass_gained(self._stepper.excess(), nodal)
        gross = max(self._gross_inflow, moved)
        return {
            "newton_iterations": list(self._iterations),
            "mass_balance": float(abs(gained - self._net_inflow) / gross) if gross else 0.0,
        }

    def _solve(self, forcing: Forcing) -> Outcome:
        return self._stepper.solve(forcing)

    def _end_step(self) -> None:
        """What a subclass does once the step's parts are all accepted."""

    def _take(self, start: float, duration: float, halvings: int) -> list[tuple[Forcing, Outcome]]:
        forcing = forcing_during(self._model, self._flow.potential, start, duration)
        try:
            outcome = self._solve(forcing)
        except NewtonFailure as failure:
            if halvings == _MOST_HALVINGS:
                raise SolverError(
                    f"step {self.step + 1}: {failure}, also in {2**halvings} parts. The reservoir "
                    'may be depleted; solver.formulation = "density" can tell.'
                ) from None
            half = duration / 2
            return self._take(start, half, halvings + 1) + self._take(
                start + half, half, halvings + 1
            )
        except SolverError as failure:
            raise SolverError(f"step {self.step + 1}: {failure}") from None
        self._stepper.accept()
        return [(forcing, outcome)]

    def _rates(self, forcing: Forcing, outcome: Outcome) -> Floats:
        """Into the rock: at each source, each well and each face."""
        loads = self._flow.loads
        drawdown = forcing.well_values - outcome.means[loads.wells]
        wells = np.where(forcing.by_rate, forcing.well_values, loads.productivity * drawdown)
        return np.concatenate([forcing.source_rates, wells, outcome.face_rates])

    def _warn_of_suction(self, pressures: Floats) -> None:
        if (pressures < 0).any() and not self._warned_of_suction:
            self._warned_of_suction = True
            message = f"step {self.step}: a pressure is below zero ({pressures.min():.3g} Pa)"
            warn(self._flow.comm, f"{message}; the rates are more than this rock can deliver")
