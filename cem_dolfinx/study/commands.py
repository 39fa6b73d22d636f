"""The three studies, from a model and a study file to a folder of results."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.errors import SolverError
from cem_dolfinx.messages import only_on_root
from cem_dolfinx.names import as_path
from cem_dolfinx.output.folder import SUMMARY
from cem_dolfinx.output.summary import write_summary
from cem_dolfinx.parallel import on_root, single_threaded, warn
from cem_dolfinx.progress import Progress, silent
from cem_dolfinx.study import figures, members, ranking, tables
from cem_dolfinx.study.chosen_rates import ChosenRates
from cem_dolfinx.study.folder import StudyFolder
from cem_dolfinx.study.inputs import read_inputs
from cem_dolfinx.study.limits import Limit
from cem_dolfinx.study.matching import Match
from cem_dolfinx.study.observations import Controls
from cem_dolfinx.study.optimising import Optimisation, refusal_of
from cem_dolfinx.study.simulator import FINE, Simulator, Steps, Variant
from cem_dolfinx.study.written import check_written, model_file, write_model

type File = str | os.PathLike[str]
type Summary = dict[str, Any]


class Study:
    """A deck or a case file, with a study file. Every method is collective.

    Each writes what its command does into the folder `out`, and returns `summary.json` as a dict.
    `overrides`, `basis` and `resume` are as `--set`, `--basis` and `--resume`.
    """

    def __init__(
        self,
        model: File,
        study: File,
        overrides: Sequence[str] = (),
        *,
        basis: File | None = None,
        progress: Progress = silent,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._files, self._overrides = (as_path(model), as_path(study)), overrides
        self._basis = None if basis is None else as_path(basis)
        self._progress, self._comm = progress, comm

    def ensemble(self, out: File, *, resume: bool = False) -> Summary:
        """Run members of the prior, or the user's realisations."""
        with self._opened(out, resume, with_data=False) as work:
            simulator, inputs = work.simulator, work.simulator.inputs
            members.require_prior(simulator)
            found, steps = members.run_prior(simulator, self._progress), Steps(inputs.case.model)
            summary, given = found.summary(simulator), work.fine_curves(simulator.as_given)
            if simulator.method != FINE:
                far = members.outermost(found, simulator.rows)
                fine = work.fine_curves(members.prior_variant(simulator, found.numbers[far]))
                error = members.disagreement(simulator.rows, found.curves[far], fine)
                summary |= members.judged(simulator, error)
            forecast = tables.Forecast(
                simulator.rows, steps.ends, given, found.curves, found.numbers
            )
            work.write_forecast(forecast, "As given")
            if inputs.parameters.count and len(found.numbers) >= ranking.LEAST_MEMBERS:
                summary["ranking"] = work.write(lambda: _rank(work.path, simulator, found))
            return work.finish(summary)

    def match(self, out: File, *, resume: bool = False) -> Summary:
        """Fit the observations, and forecast with the best fit and with members."""
        with self._opened(out, resume, with_data=True) as work:
            simulator, inputs, path = work.simulator, work.simulator.inputs, work.path
            match, ends = Match(simulator, self._progress), Steps(inputs.case.model).ends
            best, observations, factors = match.forecast(), inputs.observations, inputs.parameters
            forecast, spreads = tables.Forecast(simulator.rows, ends, best), np.nan * match.vector
            if inputs.members:
                found, _, spreads = match.sample()
                forecast = tables.Forecast(simulator.rows, ends, best, found.curves, found.numbers)
            both = match.prior_values, match.values
            columns = dict(zip(("as_given", "best"), both, strict=True))
            if (predicted := match.cross_validated()) is not None:
                columns["left_out"] = predicted
            rows = tables.parameter_rows(factors, match.vector, spreads)

            def write() -> None:
                tables.write_fit(path / "fit.csv", observations, columns)
                figures.draw_fit(path / "fit.png", inputs.case.shown, observations, *both)
                tables.write_csv(path / "parameters.csv", "name,factor,prior_spread,spread", rows)
                tables.write_factors(path, inputs.case.model, factors, match.vector, spreads)

            work.write(write)
            work.write_forecast(forecast, "Best fit")
            keys = "name", "factor", "prior_spread", "spread"
            summary = {"members": 0} | match.summary
            summary["factors"] = [dict(zip(keys, row, strict=True)) for row in rows]
            summary |= work.write_model("MATCHED", Variant(match.vector))
            return work.finish(summary)

    def optimise(self, out: File, *, resume: bool = False) -> Summary:
        """Choose the wells' rates; on the matched model, if the study has observations.

        Raises `SolverError`, after writing the nearest rates, if the limits cannot all be met.
        """
        with self._opened(out, resume, with_data=True) as work:
            simulator, steps = work.simulator, Steps(work.simulator.inputs.case.model)
            optimisation = Optimisation(simulator, self._progress)
            best, by_number, summary = self._rocks(simulator)
            choice, curves, found = optimisation.solve(list(by_number.values()) or [best])
            rates, summary = optimisation.rates, summary | found
            own = work.fine_curves(best, rates.controls(choice)) if by_number else curves.pop()
            forecast = tables.Forecast(simulator.rows, steps.ends, own, curves, list(by_number))
            work.write_forecast(forecast, "Chosen rates", optimisation.limits)
            work.write(lambda: tables.write_rates(work.path / "rates.csv", rates, choice))
            if summary["feasible"]:
                summary |= work.write_model("OPTIMISED", best, (rates, choice))
            summary = work.finish(summary)
        if not summary["feasible"]:
            raise refusal_of(summary)
        return summary

    def _rocks(self, simulator: Simulator) -> tuple[Variant, dict[int, Variant], Summary]:
        """The best rock, and by their numbers the members that the rates must suit."""
        inputs = simulator.inputs
        assert inputs.file.optimise is not None
        if over_members := inputs.file.optimise.over == "members":
            members.require_prior(simulator)
        if not inputs.observations:
            numbers = range(inputs.members * over_members)
            drawn = {number: members.prior_variant(simulator, number) for number in numbers}
            return simulator.as_given, drawn, {"members": len(drawn)}
        match, drawn = Match(simulator, self._progress), {}
        if over_members:
            found, vectors, _ = match.sample()
            drawn = dict(zip(found.numbers, map(Variant, vectors), strict=True))
            if not drawn:
                raise SolverError("no member fits the data, so there is none to choose rates for")
        return Variant(match.vector), drawn, {"members": 0} | match.summary

    @contextmanager
    def _opened(self, out: File, resume: bool, *, with_data: bool) -> Iterator["_Work"]:
        comm, folder = self._comm, StudyFolder(as_path(out))
        with single_threaded():
            inputs = read_inputs(comm, *self._files, self._overrides, with_data=with_data)
            try:
                journal = only_on_root(comm, lambda: folder.open(inputs, resume=resume))
                simulator = Simulator(comm, inputs, journal, self._basis, self._progress)
                if self._basis is not None and simulator.method == FINE:
                    warn(comm, '--basis has no effect with method = "fine"')
                yield _Work(simulator, folder)
            except OSError as error:
                raise SolverError(
                    f"cannot write to {out}: {error}. Once that is mended, --resume continues."
                ) from None
            finally:
                folder.close()


class _Work:
    """The steps that the studies share."""

    def __init__(self, simulator: Simulator, folder: StudyFolder) -> None:
        self.simulator, self._folder, self.path = simulator, folder, folder.work

    def write[T](self, work: Callable[[], T]) -> T:
        return on_root(self.simulator.comm, work)

    def fine_curves(self, variant: Variant, controls: Controls | None = None) -> Floats:
        simulator = self.simulator
        run = simulator.simulation(variant, Steps(simulator.inputs.case.model), FINE, controls)
        try:
            curves = run.curves()
        except SolverError as error:
            warn(simulator.comm, f"a run on the fine grid failed: {error}")
            return np.full(
                (len(simulator.rows), len(simulator.inputs.case.model.step_sizes)), np.nan
            )
        for message in run.warnings:
            warn(simulator.comm, message)
        return curves

    def write_forecast(
        self, forecast: tables.Forecast, best: str, limits: Sequence[Limit] = ()
    ) -> None:
        observations, picture = self.simulator.inputs.observations, self.path / "forecast.png"
        shown = self.simulator.inputs.case.shown
        self.write(lambda: tables.write_forecast(self.path, forecast, shown.heads))
        self.write(
            lambda: figures.draw_forecast(picture, shown, forecast, best, observations, limits)
        )

    def write_model(
        self,
        stem: str,
        variant: Variant,
        chosen: tuple[ChosenRates, Floats] | None = None,
    ) -> Summary:
        inputs, factors = self.simulator.inputs, self.simulator.factors(variant)
        path = self.path / model_file(inputs, stem)
        self.write(lambda: write_model(path, inputs, factors, chosen))
        difference = check_written(
            self.simulator, path, variant, chosen and chosen[0].controls(chosen[1])
        )
        return {"model_file": path.name, "model_file_difference": difference}

    def finish(self, summary: Summary) -> Summary:
        keys = "reduced_runs", "cem_runs", "fine_runs", "gradients"
        counts = {key: self.simulator.counts[key] for key in keys}
        summary = (
            summary
            | {"method": self.simulator.method.space, "ranks": self.simulator.comm.size}
            | counts
        )
        self.write(lambda: write_summary(self.path / SUMMARY, summary))
        self.write(self._folder.finish)
        return summary


def _rank(folder: Path, simulator: Simulator, found: members.Members) -> list[Summary]:
    inputs = simulator.inputs
    vectors = (members.prior_variant(simulator, number).vector for number in found.numbers)
    ranked = ranking.ranking(inputs.parameters, inputs.case.model, vectors, np.array(found.curves))
    tables.write_csv(folder / "ranking.csv", "name,share,most_in,share_there", ranked)
    if ranked:
        figures.draw_ranking(folder / "ranking.png", ranked)
    return [{"name": name, "share": share} for name, share, *_ in ranked]
