"""One method on one case, for speed.py. A new process gives each its own peak memory.

    mpiexec -n 2 python benchmarks/timed_run.py METHOD CASE FOLDER ARGUMENTS_AS_JSON

The fine run leaves its fields in the folder, and the others are measured against them. Each method
runs the case's own schedule, and then another, in which every rate has a seeded factor.
"""

import json
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from krylov import KrylovModel

from cem_dolfinx.case import load_case
from cem_dolfinx.clock import Clock
from cem_dolfinx.flow import Reservoir, Schedule, Well, WellControl
from cem_dolfinx.machine import peak_memories

COMM = MPI.COMM_WORLD


def timed(work):
    """The result of some work, and its seconds on the slowest rank."""
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return result, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


class Trial:
    def __init__(self, case: str, folder: str, overrides: list[str]) -> None:
        self.case, self.folder = load_case(case, overrides), Path(folder)
        self.model, self.formulation = self.case.model, self.case.formulation
        self.reservoir, random = Reservoir(self.model), np.random.default_rng(0)

        def varied(rate):
            if isinstance(rate, Schedule):
                return Schedule(rate.times, tuple(map(varied, rate.values)))
            return rate and rate * random.uniform(0.0, 1.5)

        sources = tuple(replace(s, rate=varied(s.rate)) for s in self.model.sources)
        wells = tuple(
            replace(well, controls=tuple(replace(c, rate=varied(c.rate)) for c in well.controls))
            for well in self.model.wells
        )
        self.other = replace(self.model, sources=sources, wells=wells)
        self.changes = {
            "source_rates": [source.rate for source in sources],
            "well_controls": {well.name: well.controls for well in wells},
        }

    def fine(self) -> dict:
        run = self.reservoir.fine_run(formulation=self.formulation)
        self._keep("own", run)
        found = {"first": run.summary()["seconds"], "memory": _memory()}
        run = run.rerun(**self.changes)
        fields = self._keep("other", run)
        found["again"] = run.summary()["seconds"]
        found["fields"] = found["again"] + fields
        return found

    def multiscale(self) -> dict:
        run = self.reservoir.multiscale_run(self.case.multiscale, formulation=self.formulation)
        errors = self._errors("own", _steps(run))
        summary = run.summary()
        found = {"offline": summary["offline_seconds"], "first": summary["online_seconds"]}
        found |= {"unknowns": summary["dofs"], "memory": _memory(), "own": errors}
        found["other"] = self._errors("other", _steps(run.rerun(**self.changes)))
        found["again"] = timed(lambda: run.rerun(**self.changes).finish())[1]
        found["fields"] = timed(lambda: _with_fields(run.rerun(**self.changes)))[1]
        return found

    def steps(self, pairs: int) -> dict:
        """Further runs of both solvers in turn, so that the machine's drift cancels."""
        fine = self.reservoir.fine_run(formulation=self.formulation)
        self._keep("own", fine)
        run = self.reservoir.multiscale_run(self.case.multiscale, formulation=self.formulation)
        found = self._errors("own", _steps(run))
        found |= {"first": run.summary()["online_seconds"], "times": []}
        for _ in range(pairs):
            fine, run = fine.rerun(), run.rerun()
            times = [timed(each.finish)[1] for each in (fine, run)]
            found["times"].append([*times, run._problem.transient.check_seconds])
        return found

    def krylov(self, links: int, rtols: tuple[float, float]) -> dict:
        clock = Clock(COMM)  # it leaves out the compilation of forms, as the others' do
        with clock.running():
            rival = KrylovModel(self.reservoir, links, rtols)
        offline = clock.seconds()
        found = {"offline": offline, "unknowns": rival.dimension, "memory": _memory()}
        for name, model in (("own", self.model), ("other", self.other)):
            found[name] = self._errors(name, ((rival.excess(x), None) for x in rival.states(model)))
        on_grid = self.reservoir._flow.pressure_on_grid
        found["again"] = timed(lambda: list(rival.states(self.other)))[1]
        fields = (on_grid(rival.excess(x)) is None for x in rival.states(self.other))
        return found | {"fields": timed(lambda: list(fields))[1]}

    def placement(self, count: int, checked: int) -> dict:
        """Seeded candidates like the first well. The fine solver checks those that differ most
        from their results on a better basis, with other blocks."""
        first, cells = self.model.wells[0], self.model.grid.cells
        places = np.random.default_rng(1).integers(cells[:2], size=(count, 2)).tolist()
        boxes = [(slice(i, i + 1), slice(j, j + 1), *first.cells[2:]) for i, j in places]
        controls = (WellControl(rate=-abs(first.controls[0].rate)),)
        wells = [Well(f"candidate {n}", box, first.radius, controls) for n, box in enumerate(boxes)]
        run = self.reservoir.multiscale_run(self.case.multiscale, formulation="density")
        found, seconds = timed(partial(run.placement, wells))
        changes = np.abs(found.pressures - self.model.initial_pressure).max(axis=1)
        better = replace(self.case.multiscale, layers=2, coarse_cells=tuple(n // 9 for n in cells))
        run = self.reservoir.multiscale_run(better, formulation="density")
        gaps = np.abs(run.placement(wells).pressures - found.pressures).max(axis=1) / changes
        del run
        errors, fine_seconds, worst = [], [], np.argsort(-gaps)[:checked]
        for n in worst:
            drilled = Reservoir(replace(self.model, wells=(*self.model.wells, wells[n])))
            fine = drilled.fine_run(formulation="density")
            exact = np.array([each.well_pressures[wells[n].name] for each in fine.finish()])
            change = np.abs(exact - self.model.initial_pressure).max()
            errors.append(np.abs(found.pressures[n] - exact).max() / change)
            if not fine_seconds:
                fine_seconds.append(timed(fine.rerun(**self.changes).finish)[1])
        times = {"each": seconds / count, "fine": fine_seconds[0]}
        return times | {"errors": errors, "gaps": gaps[worst].tolist()}

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.{self.formulation}.{COMM.rank}.npy"

    def _keep(self, name: str, run) -> float:
        """Save a run's fields and its wells' pressures. Give the time to gather the fields."""
        seconds = 0.0
        with open(self._path(name), "wb") as file:
            for field, pressures in _steps(run):
                seconds += timed(run.pressure)[1]
                np.save(file, field)
                np.save(file, pressures)
        return seconds

    def _errors(self, name: str, steps) -> dict:
        """`energy` as in summary.json, and the wells' error over their largest change."""
        flow, squares, wells = self.reservoir._flow, np.zeros(2), np.zeros(2)
        field = fem.Function(flow.mesh.space)
        energy = ufl.action(ufl.action(flow.forms.energy(initial_density=True), field), field)
        energy = flow.forms.compile(energy)
        with open(self._path(name), "rb") as file:
            for found, pressures in steps:
                exact, exact_pressures = np.load(file), np.load(file)
                for n, values in enumerate((found - exact, exact)):
                    flow.forms.assign(field, values)
                    squares[n] += COMM.allreduce(fem.assemble_scalar(energy))
                if pressures is not None and pressures.size:
                    pair = pressures - exact_pressures, exact_pressures - flow.potential.datum
                    wells = np.maximum(wells, np.abs(pair).max(axis=1))
        on_wells = wells[0] / wells[1] if wells[1] else None
        return {"energy": np.sqrt(squares[0] / squares[1]), "wells": on_wells}


def _steps(run):
    for _ in run._model.step_sizes:
        pressures = np.array(list(run.advance().well_pressures.values()))
        yield run._problem.excess(), pressures


def _with_fields(run) -> None:
    for _ in run._model.step_sizes:
        run.advance()
        run.pressure()


def _memory() -> float:
    return sum(peak_memories(COMM)) / 1e9


if __name__ == "__main__":
    method, case, folder, arguments = sys.argv[1:]
    arguments = json.loads(arguments)
    trial = Trial(case, folder, arguments.pop("overrides"))
    result = getattr(trial, method)(**arguments)
    if COMM.rank == 0:
        (trial.folder / "result.json").write_text(json.dumps(result))
