import numpy as np
import pytest

from cem_dolfinx.flow.model import FlowModel, Fluid, Grid, Rock, Well, WellControl


@pytest.fixture(params=[(4, 3), (4, 3, 2)], ids=["2d", "3d"])
def model(request) -> FlowModel:
    """Uneven cells, different rock in each, one inactive corner, and awkward well names."""
    cells, random = request.param, np.random.default_rng(0)
    active = np.ones(cells, dtype=bool)
    active[(0,) * len(cells)] = False
    wells = tuple(
        Well(name, (slice(1, 2), *[slice(1, 2)] * (len(cells) - 1)), 0.1, (WellControl(rate=1.0),))
        for name in ("=SUM(A1)", 'Süd, "2" $\\x$ 井')
    )
    return FlowModel(
        grid=Grid(tuple(random.uniform(5, 20, count) for count in cells)),
        rock=Rock(
            permeability=random.uniform(1e-15, 1e-12, cells),
            permeability_y=random.uniform(1e-15, 1e-12, cells),
            porosity=0.2,
            active=active,
        ),
        fluid=Fluid(5e-3, 1e-8, 850.0, 2e7),
        initial_pressure=2e7,
        step_sizes=(10.0, 20.0, 30.0, 40.0, 50.0),
        boundary={"xmax": 2e7},
        wells=wells,
    )
