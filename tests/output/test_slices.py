from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cem_dolfinx.case.presentation import Presentation
from cem_dolfinx.flow.discrete.pressure_field import PressureField, midway
from cem_dolfinx.flow.model import Rock
from cem_dolfinx.output.slices import draw_slices

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def drawn(monkeypatch):
    """The titled panels of the figure that is saved: their values, indexed `[i, j]`."""
    panels, save = {}, Figure.savefig

    def record(figure, *args, **kwargs):
        titled = (axes for axes in figure.axes if axes.get_title())
        panels.update({axes.get_title(): axes.collections[0].get_array().T for axes in titled})
        save(figure, *args, **kwargs)

    monkeypatch.setattr(Figure, "savefig", record)
    return panels


def test_the_panels_show_the_fields_in_their_units(model, tmp_path, drawn):
    x, y, *_ = np.meshgrid(*model.grid.nodes, indexing="ij")
    pressures = {"fine": PressureField(1e5 * x), "cem": PressureField(1e5 * (x + y))}
    draw_slices(tmp_path / "slices.png", model, pressures, Presentation())

    x, y = np.meshgrid(*(midway(nodes, [0]) for nodes in model.grid.nodes[:2]), indexing="ij")
    permeability = np.atleast_3d(model.rock.permeability)[..., -1]
    expected = {
        "Permeability (mD)": permeability / 9.869233e-16,
        "Fine grid (bar)": x,
        "Multiscale (bar)": x + y,
        "Multiscale - fine (bar)": y,
    }
    assert list(drawn) == list(expected)
    for title, values in expected.items():
        assert_allclose(drawn[title], values)
        assert np.ma.count_masked(drawn[title]) == (model.grid.dim == 2)  # the inactive corner


def test_a_uniform_state_of_one_method_is_drawn(model, tmp_path, drawn):
    pressure = PressureField(np.full([count + 1 for count in model.grid.cells], 2e7))
    draw_slices(
        tmp_path / "slices.png",
        replace(model, rock=Rock(1e-13, 0.2)),
        {"cem": pressure},
        Presentation(),
    )
    assert list(drawn) == ["Permeability (mD)", "Multiscale (bar)"]
    assert (tmp_path / "slices.png").read_bytes().startswith(b"\x89PNG")
