"""Public reservoir models, against their published values and against the OPM parser."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

from cem_dolfinx.case import Case, load_case, read_field
from cem_dolfinx.errors import InputError

type Load = Callable[..., Case]

SPE1 = "data/spe1/SPE1CASE2_ACTNUM.DATA"
SPE9 = "data/spe9/SPE9.DATA"
SPE10_MODEL1 = "data/spe10_model1/SPE10_MODEL1.DATA"


@pytest.mark.parametrize(
    ("name", "key", "low", "high", "mean", "first"),
    [
        (SPE1, "PERMX", 50, 500, 250, 500),
        (SPE9, "PERMX", 0.00307, 10053.8, 108.0824, 49.29276),
        (SPE10_MODEL1, "PERMX", 0.001, 998.9154, 162.8975, 69.449),
        ("data/spe10_model2.npz", "kx", 6.65e-4, 20000, 355.59151, 18.2808),
    ],
)
def test_published_values(
    shared: Path, name: str, key: str, low: float, high: float, mean: float, first: float
) -> None:
    field = read_field(shared / name, key)
    found = (field.min(), field.max(), field.mean(), field[0, 0, 0])
    assert found == pytest.approx((low, high, mean, first), rel=1e-6)


def test_spe9_dips(shared: Path, load_deck: Load) -> None:
    with pytest.raises(InputError, match=r"TOPS \(a dipping.*TOPSVALUES\.DATA: line 22"):
        load_deck(shared / SPE9, "solver.scheme=elements")
    assert load_deck(shared / SPE9).model.scheme == "two-point"
    rock = load_deck(shared / SPE9, 'grid.ignore=["TOPS"]').model.rock
    np.testing.assert_allclose(rock.permeability_along(2), 0.01 * rock.permeability)
    assert np.mean(rock.porosity) == pytest.approx(0.1262)


@pytest.mark.parametrize("name", [SPE1, SPE9, SPE10_MODEL1])
def test_decks_agree_with_opm(shared: Path, load_deck: Load, name: str) -> None:
    parser = pytest.importorskip("opm.io.parser")
    states = pytest.importorskip("opm.io.ecl_state")
    state = states.EclipseState(parser.Parser().parse(str(shared / name)))
    ignored = ["TOPS"] if name == SPE9 else []
    model = load_deck(shared / name, f"grid.ignore={ignored}").model
    active = np.broadcast_to(model.rock.active, model.grid.cells).ravel(order="F")
    fields = [*map(model.rock.permeability_along, range(3)), model.rock.porosity]
    for keyword, field in zip(("PERMX", "PERMY", "PERMZ", "PORO"), fields, strict=True):
        theirs = state.field_props().get_double_array(keyword)
        np.testing.assert_allclose(np.ravel(field, order="F")[active], theirs, rtol=1e-6)
    volumes = np.einsum("i,j,k->kji", *model.grid.spacing).ravel()
    np.testing.assert_allclose(volumes, state.grid().getCellVolume(), rtol=1e-9)


def test_the_benchmark_cases_load(shared: Path) -> None:
    cases = {path.stem: load_case(path) for path in (shared / "cases").glob("*.toml")}
    assert len(cases["example3"].model.fractures) == 14
    assert np.shape(cases["example4"].model.rock.permeability) == (60, 220, 30)
    assert cases["example1"].model.sources[4].rate == pytest.approx(-2800 / 86400)
