"""A study's runs. Each result goes into the journal, and is taken from there if it is known."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from cem_dolfinx.arrays import Floats, Indices
from cem_dolfinx.errors import CemWarning, SolverError
from cem_dolfinx.flow import (
    Factors,
    FlowModel,
    MultiscaleRun,
    Reservoir,
    Run,
    Scenarios,
    StepReport,
    WellControl,
)
from cem_dolfinx.parallel import on_root
from cem_dolfinx.progress import Progress
from cem_dolfinx.study.inputs import Inputs
from cem_dolfinx.study.journal import Entry, Journal, key_of
from cem_dolfinx.study.observations import SAME_TIME, Controls

_AN_INSTANT = 1e-9  # of the first step


class Method(NamedTuple):
    """A rough run takes each step whole, and adds no correctors to a multiscale space."""

    space: Literal["cem", "fine"]
    is_rough: bool = False


FINE = Method("fine")


class Rows:
    """The rows of a run's curves, which have a column for each step.

    `pressure` and `rate` hold at the step's end, and `mean_rate` over it.
    """

    def __init__(self, model: FlowModel) -> None:
        self.wells, self.probes = [well.name for well in model.wells], list(model.probes)
        self._fields = [
            *((field, name) for field in _WELL_FIELDS for name in self.wells),
            *(("probe_pressures", name) for name in self.probes),
        ]
        count = len(self.wells)
        self.pressure = {name: 3 * count + n for n, name in enumerate(self.probes)}
        self.pressure |= {name: n for n, name in enumerate(self.wells)}
        self.rate = {name: count + n for n, name in enumerate(self.wells)}
        self.mean_rate = {name: 2 * count + n for n, name in enumerate(self.wells)}

    def __len__(self) -> int:
        return len(self._fields)

    def forecast(self) -> list[tuple[str, str, int]]:
        """The name, the quantity and the row of each curve that a forecast has."""
        wells = [(n, q, getattr(self, q)[n]) for n in self.wells for q in ("pressure", "rate")]
        first = 3 * len(self.wells)
        return wells + [(name, "pressure", row) for row, name in enumerate(self.probes, first)]

    def of(self, reports: Sequence[StepReport]) -> Floats:
        return np.array(
            [[getattr(r, field)[name] for r in reports] for field, name in self._fields]
        )

    def of_scenarios(self, found: Scenarios) -> Floats:
        return np.stack([getattr(found, field)[name] for field, name in self._fields], axis=1)

    def as_keywords(self, weights: Floats) -> dict[str, dict[str, Floats]]:
        keywords: dict[str, dict[str, Floats]] = {}
        for (field, name), row in zip(self._fields, weights, strict=True):
            if row.any():
                keywords.setdefault(field, {})[name] = row
        return keywords


_WELL_FIELDS = "well_pressures", "final_well_rates", "well_rates"


class Steps:
    """The model's steps, cut so that further times are ends of steps."""

    def __init__(self, model: FlowModel, times: ArrayLike = ()) -> None:
        own, extra, start = np.cumsum(model.step_sizes), np.unique(times), 0.0
        sizes: list[float] = []
        for end, size in zip(own, model.step_sizes, strict=True):
            cuts = [start]
            for time in extra[slice(*np.searchsorted(extra, [start, end]))]:
                if min(time - cuts[-1], end - time) > SAME_TIME * time:
                    cuts.append(time)
            sizes += np.diff([*cuts, end]).tolist() if len(cuts) > 1 else [size]
            start = end
        self.sizes, self.ends = tuple(sizes), np.cumsum(sizes)
        self.own = self.nearest(own)

    def nearest(self, times: ArrayLike) -> Indices:
        return np.searchsorted((self.ends[1:] + self.ends[:-1]) / 2, np.asarray(times))


@dataclass(frozen=True)
class Variant:
    """A rock: the parameters' values, on the model's own or on one of the user's realisations."""

    vector: Floats
    realisation: int | None = None


class Simulator:
    """Collective, and all ranks get all results. A set-up is made when a run first needs it."""

    def __init__(
        self,
        comm: MPI.Comm,
        inputs: Inputs,
        journal: Journal | None,
        basis: Path | None,
        progress: Progress,
    ) -> None:
        """Only rank 0 has the `journal`."""
        self.comm, self.inputs, self.rows = comm, inputs, Rows(inputs.case.model)
        self.as_given = Variant(np.zeros(inputs.parameters.count))
        self.method = Method(inputs.method(has_basis=basis is not None))
        self.rough_fine = Method("fine", inputs.case.model.time_tolerance is not None)
        self.rough = self.rough_fine if self.method == FINE else Method("cem", is_rough=True)
        self.counts: Counter[str] = Counter()
        self._journal, self._basis, self._progress = journal, basis, progress
        self._first: dict[Method, Run] = {}
        self._reservoirs: dict[bool, Reservoir] = {}

    def simulation(
        self, variant: Variant, steps: Steps, method: Method, controls: Controls | None = None
    ) -> "Simulation":
        return Simulation(self, variant, steps.sizes, method, dict(controls or {}))

    def factors(self, variant: Variant) -> Factors:
        """Only rank 0's have the realisation, and only those are read. Not collective."""
        factors, files = self.inputs.parameters.factors(variant.vector), self.inputs.realisations
        number = variant.realisation
        return factors if number is None or files is None else files.applied(number, factors)

    def reduced(
        self, key: object, variants: Iterable[Variant], names: list[str], tolerance: float
    ) -> Entry:
        """The curves of many rocks from the reduced model, and infinite ones where a run failed.

        `key` tells these variants from all others.
        """

        def work() -> Floats:
            run = self._at_start(Method("cem"))
            assert isinstance(run, MultiscaleRun)
            factors = map(self.factors, variants)
            found = run.scenarios(
                factors=factors, names=names, tolerance=tolerance, progress=self._progress
            )
            self.counts.update(reduced_runs=int(found.reduced.sum()))
            self.counts.update(cem_runs=int(np.sum(~found.reduced)))
            curves = self.rows.of_scenarios(found)
            curves[~np.isfinite(found.indicators)] = np.inf
            return curves

        return self.recalled(key_of("reduced", key, tolerance), work)

    @cached_property
    def at_rest(self) -> Floats:
        """The curves' values at time 0, with no flow from any well."""

        def idle(controls: Iterable[WellControl]) -> list[WellControl]:
            first = next((control for control in controls if not control.shut), WellControl())
            return [WellControl(rate=0.0, index_factors=first.index_factors)]

        model = self.inputs.case.model
        controls = {well.name: idle(well.controls) for well in model.wells if well.cells}
        instant = Steps(replace(model, step_sizes=(_AN_INSTANT * model.step_sizes[0],)))
        return self.simulation(self.as_given, instant, self.rough_fine, controls).curves()[:, 0]

    def started(self, variant: Variant, method: Method, **changes: Any) -> Run:
        self.counts[f"{method.space}_runs"] += 1
        return self._at_start(method).rerun(factors=self.factors(variant), **changes)

    def recalled(self, key: str, work: Callable[[], Floats]) -> Entry:
        """The result of rank 0's `work`, and its warnings, which are not shown."""
        journal = self._journal
        entry = on_root(self.comm, lambda: None if journal is None else journal.get(key))
        if entry is None:
            with warnings.catch_warnings(record=True, action="always", category=CemWarning) as seen:
                try:
                    values, note = work(), ""
                except SolverError as error:
                    values, note = np.zeros(0), str(error)
            ours = (str(each.message) for each in seen if issubclass(each.category, CemWarning))
            found = values, note or "\n".join(ours)
            entry = self.comm.bcast(found)
            on_root(self.comm, lambda: None if journal is None else journal.put(key, found))
        if not entry[0].size:
            raise SolverError(entry[1])
        return entry

    def _at_start(self, method: Method) -> Run:
        if method not in self._first:
            self._first[method] = self._set_up(method)
        return self._first[method]

    def _set_up(self, method: Method) -> Run:
        case = self.inputs.case
        model, settings = case.model, case.multiscale
        if method.is_rough:
            model = replace(model, time_tolerance=None)
            settings = replace(settings, estimate=settings.estimate or False)
        if (is_whole := model.time_tolerance is None) not in self._reservoirs:
            self._reservoirs[is_whole] = Reservoir(
                None if self.comm.rank else model, comm=self.comm
            )
        reservoir = self._reservoirs[is_whole]
        if method.space == "fine":
            return reservoir.fine_run(formulation=case.formulation)
        return reservoir.multiscale_run(
            settings, formulation=case.formulation, basis=self._basis, progress=self._progress
        )


class Simulation:
    """One run, which goes only as far as it is asked to. `warnings` are those of its curves."""

    def __init__(
        self,
        simulator: Simulator,
        variant: Variant,
        sizes: tuple[float, ...],
        method: Method,
        controls: Controls,
    ) -> None:
        self._simulator, self._variant, self._method = simulator, variant, method
        self._sizes, self._controls = sizes, controls
        self._key = key_of(variant.vector, variant.realisation, sizes, tuple(method), controls)
        self._reports: list[StepReport] = []
        self.warnings: list[str] = []

    def curves(self, steps: int | None = None) -> Floats:
        count, rows = steps or len(self._sizes), self._simulator.rows
        key = key_of(self._key, count)
        found, note = self._simulator.recalled(key, lambda: rows.of(self._advanced(count)))
        if not self._method.is_rough:  # whose errors are known, and corrected
            self.warnings += note.splitlines()
        return found

    def by_parameters(self, weights: Floats) -> Floats:
        """The gradient of the curves' weighted sum. `weights` is shaped as `curves` gave them."""
        return self._gradient(weights, "parameters", self._simulator.inputs.parameters.gathered)

    def by_targets(self, weights: Floats) -> Floats:
        """The same by each well's target in each step."""
        wells = self._simulator.rows.wells
        return self._gradient(weights, "targets", lambda g: np.array([g.targets[w] for w in wells]))

    def _gradient(self, weights: Floats, name: str, read: Callable[[Any], Floats]) -> Floats:
        simulator = self._simulator

        def work() -> Floats:
            self._advanced(weights.shape[1])
            padded = np.pad(weights, ((0, 0), (0, self._run.step - weights.shape[1])))
            found = self._run.gradient(**simulator.rows.as_keywords(padded))
            simulator.counts["gradients"] += 1
            return on_root(simulator.comm, lambda: read(found))

        return simulator.recalled(key_of(self._key, name, weights), work)[0]

    def _advanced(self, count: int) -> list[StepReport]:
        while len(self._reports) < count:
            self._reports.append(self._run.advance())
        return self._reports[:count]

    @cached_property
    def _run(self) -> Run:
        return self._simulator.started(
            self._variant, self._method, step_sizes=self._sizes, well_controls=self._controls
        )
