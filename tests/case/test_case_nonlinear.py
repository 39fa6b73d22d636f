"""Tabulated fluids, and rock that changes with pressure."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cem_dolfinx.case import Case, describe_case, load_case
from cem_dolfinx.errors import InputError
from cem_dolfinx.flow import Fluid, check_model

type Load = Callable[..., Case]

ROWS = [(1e6, 10.0, 1e-5), (3e6, 30.0, 2e-5), (4e6, 35.0, 2.5e-5)]


def table(*rows: str) -> str:
    listed = ", ".join(str(row.split(", ")) for row in rows)
    return f"fluid={{reference_density='1 kg/m3', reference_pressure='200 bar', table=[{listed}]}}"


@pytest.mark.parametrize(
    ("pressure", "viscosity", "compressibility"),
    [(2e6, 20 / 1.25e6, 1e-5 / 20), (3e6, 2e-5, 0.75e-5 / 30), (1e5, 1e-5, 1e-5 / 10)],
)
def test_values_at_the_reference_pressure(
    pressure: float, viscosity: float, compressibility: float
) -> None:
    fluid = Fluid.from_table(np.array(ROWS), 0.8, pressure)
    assert fluid.table == tuple(ROWS)
    assert fluid.viscosity == pytest.approx(viscosity)
    assert fluid.compressibility == pytest.approx(compressibility)


def test_the_keys(load: Load, tmp_path: Path) -> None:
    np.save(tmp_path / "modulus.npy", np.linspace(-1e-3, 1e-3, 24))
    case = load(
        table("100 bar, 70 kg/m3, 0.015 cP", "300 bar, 190 kg/m3, 0.03 cP"),
        'rock.permeability_modulus={file="modulus.npy", unit="1/bar"}',
        "rock.compressibility=5e-5 1/bar",
    )
    check_model(case.model)
    np.testing.assert_allclose(case.model.fluid.table, [(1e7, 70, 1.5e-5), (3e7, 190, 3e-5)])
    assert case.model.rock.permeability_modulus[0, 0, 0] == pytest.approx(-1e-8)
    assert case.model.rock.compressibility == pytest.approx(5e-10)
    rows = dict(describe_case(case))
    assert rows["Fluid table"] == "2 rows, 100 to 300 bar"
    assert rows["Permeability modulus"].startswith("-0.001 to 0.001 1/bar")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (table("1 bar, 1 kg/m3, 1 cP"), "fluid.table: expected two or more rows"),
        (table("1 bar, 1 kg/m3"), "fluid.table.0: expected [pressure, density, viscosity]"),
        (table("1 bar, 1 cP, 1 kg/m3"), "fluid.table.0.1: 'cP' is the wrong kind"),
        (table("2 bar, 1 kg/m3, 1 cP", "1 bar, 2 kg/m3, 1 cP"), "table.1: the pressure must"),
        (table("1 bar, 2 kg/m3, 1 cP", "2 bar, 1 kg/m3, 1 cP"), "table.1: the density must not"),
        ("fluid.table=[]", "fluid.viscosity: fluid.table takes its place"),
        ("rock.compressibility=-1e-5 1/bar", "rock.compressibility: must be at least 0"),
    ],
)
def test_faults(load: Load, override: str, message: str) -> None:
    with pytest.raises(InputError, match=re.escape(message)):
        load(override)


def test_rock_alone_can_store(load: Load) -> None:
    model = load("fluid.compressibility=0 1/bar", "rock.compressibility=5e-5 1/bar").model
    check_model(model)
    with pytest.raises(InputError, match="stores nothing"):
        check_model(replace(model, rock=replace(model.rock, compressibility=0.0)))


def test_a_released_case_keeps_its_fingerprint(load: Load) -> None:
    assert load().fingerprint == "fa79d88f2d6622b08f5b30870cdcede879290b5f07540db23ac5b556c1c0aebe"


def test_the_tight_gas_case_loads(shared: Path) -> None:
    model = load_case(shared / "cases/nonlinear/tight_gas.toml").model
    assert model.fluid.viscosity == pytest.approx(2.03e-5)
    assert np.shape(model.rock.permeability_modulus) == (64, 64, 64)
