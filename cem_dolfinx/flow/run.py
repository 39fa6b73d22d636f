"""A simulation that advances one step at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.clock import Clock
from cem_dolfinx.errors import InputError, NewtonFailure, SolverError
from cem_dolfinx.flow.discrete.pressure_field import FlowField
from cem_dolfinx.flow.discrete.rock_map import Coefficients
from cem_dolfinx.flow.discrete.rounding import rounding_error
from cem_dolfinx.flow.elements.element_checks import overshoot_warning
from cem_dolfinx.flow.factors import Factors, Gradient
from cem_dolfinx.flow.flow_problem import FlowProblem
from cem_dolfinx.flow.model import FlowModel, Schedule, Well, WellControl
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.flow.sensitivity import Weights, gradient
from cem_dolfinx.flow.validation import check_forcing
from cem_dolfinx.flow.wells.closures import closure_warning
from cem_dolfinx.parallel import largest, on_root, smallest, warn
from cem_dolfinx.time_scales import SAME_TIME

type State = dict[str, Any]

_POOR_BALANCE = 1e-5
_POOR_ROUNDING = 5e-5  # above a tenth, the field is flat to rounding, and nothing is lost
_AT_REST = 1e-9  # of the mass in place


class Run:
    """Every method is collective. Get a run from `Reservoir`."""

    _balance_advice = (
        "Rounding is the likely cause: lower the contrast or the cells' aspect ratio, or take "
        "shorter steps."
    )

    def __init__(self, problem: FlowProblem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._flow, self._model = problem.flow, problem.model
        self._iterations: list[int] = []
        self._net_inflow = self._gross_inflow = 0.0
        self._warned_of_suction = self._warned_of_table = False
        self._closed: set[tuple[str, str]] = set()  # the wells that have been named
        self._may_overshoot = self._model.scheme == "elements"
        self._in_wells: list[float] = []  # the least and the greatest pressure so far

    @property
    def step(self) -> int:
        """The number of steps done."""
        return len(self._iterations)

    def advance(self) -> StepReport:
        """Take the next step; in smaller ones if Newton fails."""
        model, problem = self._model, self._problem
        try:
            with self._clock.running():
                step = problem.transient.advance()
        except NewtonFailure as error:
            advice = "" if self._flow.nonlinear_key else '; solver.formulation = "density" can tell'
            raise SolverError(f"{error}. The reservoir may be depleted{advice}.") from None
        self._iterations.append(step.iterations)
        for length, outputs in step.parts:
            part = problem.loading.split(outputs)
            rates = part.source_rates, part.well_rates, part.face_rates, part.outside_rates
            volumes = length * np.concatenate(rates)
            self._net_inflow += volumes.sum()
            self._gross_inflow += np.abs(volumes).sum()
        self._net_inflow -= step.stored[: len(model.wells) + len(model.outside)].sum()
        found, final = map(problem.in_si_units, (step.parts, step.parts[-1:]))
        self._warn_of_pressures(np.concatenate([found.well_pressures, found.probe_pressures]))
        self._watch_for_overshoot(step.parts)
        if self.step == len(model.step_sizes) and self._is_checked:
            self._check_end()
        names = [well.name for well in model.wells]
        self._warn_of_closures(step.regime, step.time)
        return StepReport(
            step=self.step,
            time=step.time,
            newton_iterations=step.iterations,
            substeps=step.substeps,
            well_rates=dict(zip(names, found.well_rates.tolist(), strict=True)),
            well_pressures=dict(zip(names, found.well_pressures.tolist(), strict=True)),
            boundary_rates=dict(zip(model.boundary, found.face_rates.tolist(), strict=True)),
            probe_pressures=dict(zip(model.probes, found.probe_pressures.tolist(), strict=True)),
            final_well_rates=dict(zip(names, final.well_rates.tolist(), strict=True)),
            well_modes=dict(zip(names, problem.loading.modes(step.regime), strict=True)),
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
        factors: Factors | None = None,
    ) -> Self:
        """A new run from step 0 with other controls or rock, which shares this run's set-up.

        `source_rates` has one entry for each source. The mappings name what is to change.
        `factors` are on the model as it was given, in place of any that this run has.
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
        on_root(self._flow.comm, lambda: check_forcing(model))
        rock = None if factors is None else self._flow.rock_map.coefficients(factors)
        return self._restarted(model, rock)

    def gradient(
        self,
        *,
        well_pressures: Weights = None,
        well_rates: Weights = None,
        probe_pressures: Weights = None,
        final_well_rates: Weights = None,
    ) -> Gradient:
        """That of a weighted sum of the values in the reports so far.

        Each argument maps a name to a weight for each step that the run has taken. The sub-steps
        and the active controls count as fixed.
        """
        if not self.step:
            raise InputError("gradient: the run has taken no step; call finish() first")
        weights = {
            "well_pressures": well_pressures,
            "well_rates": well_rates,
            "probe_pressures": probe_pressures,
            "final_well_rates": final_well_rates,
        }
        problem = general = self._problem
        if not problem.is_general:
            general = problem.in_general().restarted(self._model, self._estimates_in_general)
        return gradient(problem, general, weights)

    def pressure(self) -> Floats | None:
        """On rank 0, the pressure at the grid's nodes; NaN at those that touch no active cell.

        With the two-point scheme it is that of the cells; NaN in inactive ones.
        """
        return self._flow.pressure_on_grid(self._problem.excess())

    def pressure_field(self) -> FlowField | None:
        """On rank 0, `pressure` together with each side's value at the nodes that are split."""
        return self._flow.pressure_field(self._problem.excess(), self._problem.rock)

    def pressure_piece(self) -> FlowField:
        """On every rank, `pressure_field` in its box: see `Reservoir.piece`."""
        return self._flow.pressure_piece(self._problem.excess(), self._problem.rock)

    def summary(self) -> dict[str, Any]:
        """The "fine" object of `summary.json`."""
        dofs = self._flow.mesh.node_count
        return {"dofs": dofs, "seconds": self._clock.seconds(), **self._balance()}

    def state(self, *, spread: bool = False) -> State | None:
        """As `TransientProblem.state`."""
        state, seconds = self._problem.transient.state(spread=spread), self._clock.seconds()
        if state is None:
            return None
        state["field_excess"] = self._problem.to_excess(state.pop("field_u"))
        if self._flow.comm.rank:
            return state
        return state | {
            "iterations": np.array(self._iterations, dtype=int),
            "inflow": np.array([self._net_inflow, self._gross_inflow]),
            "seconds": np.array(seconds),
        }

    def restore(self, state: State | None) -> None:
        """As `TransientProblem.restore`."""
        own, state = None, dict(state or {})
        if "field_excess" in state:
            state["field_u"] = self._problem.from_excess(state.pop("field_excess"))
        if self._flow.comm.rank == 0 and state:
            state["step"] = len(state["iterations"])
            own = [state.pop(name).tolist() for name in ("iterations", "inflow", "seconds")]
        self._problem.transient.restore(state)
        self._iterations, inflow, self._clock.local_seconds = self._flow.comm.bcast(own)
        self._net_inflow, self._gross_inflow = inflow
        self._may_overshoot &= not self._model.wells  # their earlier pressures are not known

    @property
    def _estimates_in_general(self) -> bool | Literal["sampled"]:
        return True

    @property
    def _is_checked(self) -> bool:
        return True

    @property
    def _time_error(self) -> float:
        return self._problem.transient.time_error or 0.0

    def _restarted(self, model: FlowModel, rock: Coefficients | None) -> Self:
        return type(self)(self._problem.restarted(model, None, rock), Clock(self._flow.comm))

    def _check_end(self) -> None:
        self._balance()
        self._problem.warn_of_long_steps(self._time_error)
        if _POOR_ROUNDING < (error := rounding_error(self._flow, self._problem.excess())) < 0.1:
            warn(
                self._flow.comm,
                f"the pressure changes so little that rounding it leaves an energy error of about "
                f"{error:.1g}. Scale the rates up, or lower the initial pressure.",
            )
        if self._flow.forms.law.table is not None:
            self._warn_of_table(self._extremes())

    def _watch_for_overshoot(self, parts: Sequence[tuple[float, Floats]]) -> None:
        """After the first step, when it is at its worst, and after the last."""
        if not (self._may_overshoot and self._is_checked):
            return
        for _, outputs in parts:
            held = self._problem.loading.split(outputs).well_pressures + self._flow.potential.datum
            seen = [*self._in_wells, *held[~np.isnan(held)]]
            self._in_wells = [min(seen), max(seen)] if seen else []
        if self.step in (1, len(self._model.step_sizes)) and (
            message := overshoot_warning(self._model, self._extremes(), self._in_wells)
        ):
            self._may_overshoot = False
            warn(self._flow.comm, f"step {self.step}: {message}")

    def _extremes(self) -> Floats:
        """The least and the greatest pressure in the rock."""
        own = self._flow.pressures(self._problem.excess())
        comm = self._flow.comm
        return np.array(
            [smallest(comm, own.min(initial=np.inf)), largest(comm, own.max(initial=-np.inf))]
        )

    def _balance(self) -> dict[str, Any]:
        flow, (gained, moved) = self._flow, self._problem.mass_gained()
        # Under gravity, the mass of a fluid at rest is itself a rounded number.
        least = _AT_REST * flow.pore_volume if self._model.gravity else 0.0
        gross = max(self._gross_inflow, moved, least)
        balance = float(abs(gained - self._net_inflow) / gross) if gross else 0.0
        if not balance <= _POOR_BALANCE:
            warn(flow.comm, f"the mass balance is off by {balance:.1e}. {self._balance_advice}")
        return {
            "newton_iterations": list(self._iterations),
            "mass_balance": balance,
            "time_error": self._time_error,
        }

    def _warn_of_closures(self, regime: Any, time: float) -> None:
        loading = self._problem.loading
        states = zip(self._model.wells, loading.closing(regime), loading.modes(regime), strict=True)
        for well, limit, mode in states:
            remark = closure_warning(limit)
            if limit == "pressure" and mode == "shut" and _is_shut_after_stop(well, time):
                remark = (
                    "had stopped by itself, and is now shut. OPM Flow differs: fluid goes on "
                    "passing between its cells."
                )
            if remark and (well.name, remark) not in self._closed:
                self._closed.add((well.name, remark))
                warn(self._flow.comm, f"step {self.step}: well {well.name!r} {remark}")

    def _warn_of_pressures(self, pressures: Floats) -> None:
        pressures = pressures[~np.isnan(pressures)]  # of a well that has no cell
        self._warn_of_table(pressures)
        if (pressures < 0).any() and not self._warned_of_suction:
            self._warned_of_suction = True
            message = self._model.wording.below_zero(pressures.min())
            warn(self._flow.comm, f"step {self.step}: {message}")

    def _warn_of_table(self, pressures: Floats) -> None:
        table = self._flow.forms.law.table
        if table is None or self._warned_of_table or not pressures.size:
            return
        low, high = table[[0, -1], 0]
        beyond = np.maximum(low - pressures, pressures - high)
        if beyond.max() > 1e-3 * (high - low):
            self._warned_of_table = True
            message = self._model.wording.off_table(pressures[beyond.argmax()], low, high)
            warn(self._flow.comm, f"step {self.step}: {message}")


def _is_shut_after_stop(well: Well, end: float) -> bool:
    """Whether the control up to `end` shuts a well that, left to itself, would only stop."""
    control = [each for each in well.controls if each.time < end * (1 - SAME_TIME)][-1]
    return control.shut and control.shut_in is not None and control.shut_in.stops
