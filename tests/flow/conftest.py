from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from cem_dolfinx import flow
from cem_dolfinx.case import channel_field
from cem_dolfinx.flow import ErrorNorms, FlowModel, Fluid, Grid, Reservoir, Rock

MILLIDARCY, DAY = 9.869233e-16, 86400.0


@pytest.fixture
def model():
    """A closed box of channels in oil-filled rock, with any field of the model replaced."""

    def make(cells=(24, 24), contrast=1e4, steps=5, compressibility=1e-8, seed=1, **fields):
        permeability = channel_field(cells, contrast=contrast, seed=seed) * MILLIDARCY
        usual = {
            "grid": Grid.uniform(cells, 20.0),
            "rock": Rock(permeability, 0.2),
            "fluid": Fluid(5e-3, compressibility, 850.0, 2e7),
            "initial_pressure": 2.16e7,
            "step_sizes": (7 * DAY,) * steps,
        }
        return FlowModel(**(usual | fields))

    return make


@pytest.fixture
def cell():
    """The range that holds one cell, or a column of them for each index that is None."""
    return lambda *index: tuple(slice(None) if i is None else slice(i, i + 1) for i in index)


@pytest.fixture
def final_pressure():
    """Finish a run, and give its pressure to every rank."""

    def finish(run, comm=MPI.COMM_WORLD):
        run.finish()
        return np.array(comm.bcast(run.pressure()))

    return finish


@pytest.fixture
def compare():
    """The summaries of a multiscale run and a fine run, and the errors between them."""

    def both(flow_model, settings, formulation="pressure"):
        reservoir = Reservoir(flow_model)
        cem = reservoir.multiscale_run(settings, formulation=formulation)
        fine, errors = reservoir.fine_run(formulation=formulation), ErrorNorms(reservoir)
        for _ in flow_model.step_sizes:
            cem.advance()
            fine.advance()
            errors.add(cem, fine)
        return {"cem": cem.summary(), "fine": fine.summary(), **errors.summary()}

    return both


@pytest.fixture(params=["fine pressure", "fine density", "cem pressure", "cem density"])
def solver(request):
    """Start a run of a model with each solver in each formulation."""
    method, formulation = request.param.split()

    def start(flow_model):
        reservoir = Reservoir(flow_model)
        make = reservoir.fine_run if method == "fine" else reservoir.multiscale_run
        return make(formulation=formulation)

    return start


@pytest.fixture(scope="session")
def small_field():
    """Makes a model of flat cells and uneven steps, whose wells pass through every control."""
    bar, day = 1e5, 86400.0

    def make(kind, *, limits=True):
        cells, is_gas = (7, 6, 3), "gas" in kind
        fluid = flow.Fluid(1e-3, 1e-9, 1000.0, 150 * bar)
        if is_gas:
            rows = [(p * bar, 0.8 * p + 1e-3 * p**2, 1e-5 + 5e-8 * p) for p in range(10, 400, 35)]
            fluid = flow.Fluid.from_table(rows, 140.0, 150 * bar)
        permeability = 2e-14 * np.exp(np.random.default_rng(1).normal(size=cells))
        rock = flow.Rock(permeability * (0.03 if is_gas else 1), 0.1)
        if kind not in ("no gravity", "elements"):
            rock = replace(rock, compressibility=4e-10, permeability_modulus=2e-8)
        rate, control = (200 if is_gas else 60) / day, flow.WellControl
        controls = {"I": [control(rate=rate)], "P": [control(pressure=110 * bar)]}
        if limits:
            controls = {
                "I": [
                    control(rate=rate, pressure_limit=300 * bar),
                    control(9 * day, 0.0, shut=True),
                ],
                "P": [control(rate=-9 * rate, pressure_limit=110 * bar), control(4 * day, 0.0)],
            }
        places = {"I": np.s_[1:2, 1:2, 0:3], "P": np.s_[5:6, 4:5, 1:3]}
        has_gravity = kind in ("water", "gas")
        return flow.FlowModel(
            flow.Grid.uniform(cells, (60.0, 40.0, 4.0)),
            rock,
            fluid,
            flow.Hydrostatic(0.0, 150 * bar) if has_gravity else 150 * bar,
            tuple(day * size for size in (1, 3, 5, 2)),
            boundary={"xmax": 145 * bar},
            wells=tuple(flow.Well(n, places[n], 0.1, tuple(controls[n])) for n in places),
            probes={"O": np.s_[3:4, 2:3, 1:2]},
            scheme="elements" if "elements" in kind else "two-point",
            gravity=9.80665 * has_gravity,
        )

    return make
