from mpi4py import MPI

import numpy as np
import pytest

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
