"""A match: the best fit, checked on the fine grid, and then members of the posterior."""

from typing import Any, NamedTuple

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case.messages import listed
from cem_dolfinx.errors import InputError, SolverError
from cem_dolfinx.inverse import Fit, Posterior, best_fit, cross_validate
from cem_dolfinx.parallel import warn
from cem_dolfinx.progress import Progress
from cem_dolfinx.study.history import History
from cem_dolfinx.study.members import POOR_AGREEMENT, Members, disagreement, judged, outermost
from cem_dolfinx.study.simulator import FINE, Simulator

_CORRECTIONS = 3  # of the rough runs by a fine one, before the search goes on with fine runs
_SMALL_GAP = 0.1  # of the misfit, between those two
_POOR_MISFIT = 2.0
_UNEXPLAINED = 4.0  # errors; chance gives that to one observation in 16,000


class Sample(NamedTuple):
    """The posterior's members, and each parameter's standard deviation."""

    members: Members
    vectors: list[Floats]
    spreads: Floats


class Match:
    """Construction finds the best fit. `values` and `prior_values` are of fine runs."""

    def __init__(self, simulator: Simulator, progress: Progress) -> None:
        self._simulator, self._progress, inputs = simulator, progress, simulator.inputs
        self._check_inputs()
        self.history = history = History(simulator)
        self._groups = self._labels()
        try:
            self.prior_values = history.values(simulator.as_given.vector, FINE)
        except SolverError as error:
            raise SolverError(f"the model as given does not run: {error}") from None
        self._fit, self.values = self._search()
        self.vector = self._fit.parameters
        self.summary: dict[str, Any] = {
            "misfit": history.misfit(self.values),
            "prior_misfit": history.misfit(self.prior_values),
            "observations": len(inputs.observations),
            "parameters": len(self.vector),
            "converged": self._fit.converged,
            "unexplained": self._unexplained(),
        }
        self._warn_of_fit()

    def forecast(self) -> Floats:
        """The best fit's, on the fine grid."""
        try:
            curves = self.history.forecast(self.vector, FINE)
        except SolverError as error:
            raise SolverError(f"the best fit's forecast failed: {error}") from None
        for run in self.history.runs(self.vector, FINE).values():
            for message in dict.fromkeys(run.warnings):
                warn(self._simulator.comm, f"the best fit: {message}")
        return curves

    def sample(self) -> Sample:
        """With the search's runs; and again with the study's own, if those prove too rough."""
        history, posterior = self.history, Posterior(self._fit, progress=self._progress)
        methods = [FINE] if history.method == FINE else [history.method, self._simulator.method]
        for method in methods:
            history.method = method
            self._correct(self.vector)
            members, vectors, misfits = self._members(posterior)
            error = 0.0 if method == FINE else self._error_of_the_outermost(members, vectors)
            if error <= POOR_AGREEMENT:
                break
        self.summary |= members.summary(self._simulator) | {
            "members_misfit": float(np.median(misfits)) if misfits else None,
            "informed_directions": posterior.informed,
        }
        self.summary |= judged(self._simulator, error)
        return Sample(members, vectors, posterior.spreads())

    def _members(self, posterior: Posterior) -> tuple[Members, list[Floats], list[float]]:
        """Rough runs give only how a member differs from the best fit."""
        history, method, progress = self.history, self.history.method, self._progress
        count = self._simulator.inputs.members
        members, vectors, misfits = Members(count), [], []
        shift = history.forecast(self.vector, FINE) - history.forecast(self.vector, method)
        progress("members", 0, count)
        for member in posterior.members(count, self._simulator.inputs.file.seed):
            try:
                curves = history.forecast(member.parameters, method) + shift
            except SolverError as error:
                members.failures[member.number] = str(error)
                continue
            members.add(member.number, curves, history.runs(member.parameters, method)[""].warnings)
            vectors.append(member.parameters)
            misfits.append(member.misfit)
            progress("members", min(member.number + 1, count - 1), count)
        progress("members", count, count)
        for number in set(range(count)) - {*members.numbers, *members.failures}:
            members.failures[number] = "it could not be brought to fit the data"
        return members, vectors, misfits

    def _error_of_the_outermost(self, members: Members, vectors: list[Floats]) -> float:
        if not vectors:
            return 0.0
        rows = self._simulator.rows
        far = outermost(members, rows)
        try:
            return disagreement(
                rows, members.curves[far], self.history.forecast(vectors[far], FINE)
            )
        except SolverError:
            return np.inf

    def cross_validated(self) -> Floats | None:
        """Each observation as it is predicted without its group."""
        if self._groups is None:
            return None
        predicted = cross_validate(self._fit, self._groups, progress=self._progress)
        self.summary["cross_validated_misfit"] = self.history.misfit(predicted)
        return predicted

    def _search(self) -> tuple[Fit, Floats]:
        """With rough runs, and a correction by a fine one that is renewed until it stays."""
        history, prior, fit = self.history, self._simulator.inputs.parameters.prior, None
        self._correct(self._simulator.as_given.vector)
        for attempt in range(_CORRECTIONS + 2):
            data = history.observed, history.errors
            fit = best_fit(history, prior, *data, start=fit, progress=self._progress)
            if self._correct(fit.parameters) < _SMALL_GAP * max(fit.misfit, 1.0):
                break
            if attempt == _CORRECTIONS:
                history.method = FINE
        assert fit is not None
        return fit, history.values(fit.parameters, FINE)

    def _correct(self, vector: Floats) -> float:
        """Gives the correction's change, as a misfit."""
        history = self.history
        gap = history.values(vector, FINE, guided=True) - history(vector)[0]
        history.correction = history.correction + gap
        return float(np.mean((gap / history.errors) ** 2))

    def _check_inputs(self) -> None:
        inputs = self._simulator.inputs
        if inputs.has_realisations:
            raise InputError(f"{inputs.path}: realisations cannot be matched; give [[parameters]]")
        if not inputs.parameters.count:
            raise InputError(f"{inputs.path}: there is nothing to fit; add [[parameters]]")
        if not inputs.observations:
            in_deck = ", and no WCONHIST or WCONINJH has a pressure" if inputs.case.deck else ""
            raise InputError(f"{inputs.path}: observations: missing{in_deck}")

    def _labels(self) -> list[str] | None:
        inputs = self._simulator.inputs
        if (column := inputs.file.cross_validation) is None:
            return None
        labels = [getattr(each, column) for each in inputs.observations]
        if len(set(labels)) < 2:
            raise InputError(
                f"{inputs.path}: cross_validation: the observations' column {column} needs two "
                "values or more"
            )
        return labels

    def _unexplained(self) -> list[dict[str, Any]]:
        residuals = (self.values - self.history.observed) / self.history.errors
        return [
            {"place": each.place, "name": each.name, "time_s": each.time, "residual": residual}
            for residual, each in sorted(
                zip(residuals.tolist(), self.history.observations, strict=True),
                key=lambda pair: -abs(pair[0]),
            )
            if abs(residual) > _UNEXPLAINED
        ]

    def _warn_of_fit(self) -> None:
        comm, summary = self._simulator.comm, self.summary
        if not self._fit.converged:
            warn(comm, f"the fit has not converged in {self._fit.iterations} iterations")
        if summary["misfit"] > _POOR_MISFIT:
            warn(
                comm,
                f"the misfit stays at {summary['misfit']:.3g}, where about 1 is expected, so the "
                "forecast may be wrong and its band too narrow. Check the data and their errors, "
                "or add parameters.",
            )
        if unexplained := summary["unexplained"]:
            places = (f"{o['place']} ({o['name']}, {o['residual']:+.0f})" for o in unexplained)
            warn(
                comm,
                f"the best fit misses {len(unexplained)} of the observations by more than "
                f"{_UNEXPLAINED:g} times their error: {listed(places)}",
            )
