import csv

import pytest
from matplotlib.image import imread

from cem_dolfinx.case.presentation import Presentation
from cem_dolfinx.flow.report import StepReport
from cem_dolfinx.output.curves import draw_history
from cem_dolfinx.output.history import History
from cem_dolfinx.output.measures import Measures
from cem_dolfinx.output.outcome import outcomes


@pytest.fixture
def history(model, tmp_path):
    first, second = (well.name for well in model.wells)
    history = History(tmp_path, model, ("cem", "fine"))
    history.start({})
    for step, time in ((1, 10.0), (2, 30.0)):
        reports = {
            method: StepReport(
                step=step,
                time=time,
                newton_iterations=1,
                substeps=1,
                well_rates={second: -value / 3, first: value},
                well_pressures={first: 10 * value, second: 20 * value},
                boundary_rates={"xmax": 30 * value},
                probe_pressures={},
            )
            for method, value in (("cem", step), ("fine", step + 0.5))
        }
        history.add(reports)
    return history


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.usefixtures("history")
def test_tables_keep_every_digit_and_names_stay_text(model, tmp_path):
    header, *rows = rows_of(tmp_path / "wells.csv")
    assert header == ["step", "time_s", "method", "well", "rate_m3_per_s", "pressure_pa"]
    assert len(rows) == 8
    assert rows[-2] == ["2", "30.0", "fine", "'=SUM(A1)", "2.5", "25.0"]
    assert rows[-1] == ["2", "30.0", "fine", model.wells[1].name, repr(-2.5 / 3), "50.0"]
    assert rows_of(tmp_path / "boundaries.csv")[2] == ["1", "10.0", "fine", "xmax", "45.0"]
    assert not (tmp_path / "probes.csv").exists()


def test_a_restart_rewrites_the_tables_from_the_state(model, history, tmp_path):
    whole = rows_of(tmp_path / "wells.csv")
    after_one_step = {kind: steps[:1] for kind, steps in history.state().items()}
    History(tmp_path, model, history.methods).start(after_one_step)
    assert rows_of(tmp_path / "wells.csv") == whole[:5]


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_plot_takes_any_name(model, history, tmp_path):
    measures = Measures(model, history.methods)
    measures.start({}, 3)
    draw_history(tmp_path / "history.png", Presentation(), outcomes(model, history, measures))
    assert imread(tmp_path / "history.png").std() > 0
