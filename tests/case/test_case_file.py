import dataclasses
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest

from cem_dolfinx.case import Case, describe_case, limits, load_case, schema
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow import check_model
from cem_dolfinx.flow.model import Fracture, LinearPressure, Schedule, Source, Well, WellControl
from cem_dolfinx.flow.settings import MultiscaleSettings

type Load = Callable[..., Case]

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.errors.CemWarning")

VERSION_1 = Path(__file__).with_name("version1.toml")
WELL = 'wells.0={name="P", cells="0, 0, :", radius="0.1 m", rate="1 m3/day"}'
SOURCE = 'sources.0={cells="0, 0, :", rate="1 m3/day"}'
FRACTURE = 'fractures.0={from=[1, 0, 0], to=[1, 3, 2], aperture="1 mm", permeability="1e6 mD"}'
FIELD = 'rock.permeability={file="k.npy", unit="mD"}'


def test_a_version_1_file_keeps_its_meaning() -> None:
    case = load_case(VERSION_1)
    model = case.model
    assert [list(widths) for widths in model.grid.spacing] == [[1, 2, 4], [3.048, 3.048]]
    assert model.grid.thickness == 5
    assert dataclasses.astuple(model.rock)[:3] == pytest.approx(
        (9.869233e-13, 0.25, 1e-13), abs=0, rel=1e-6
    )
    assert dataclasses.astuple(model.fluid)[:4] == pytest.approx(
        (2e-3, 1e-9, 1000, 1e7), abs=0, rel=1e-9
    )
    assert model.initial_pressure == LinearPressure(1, 1.1e7, 1e7)
    assert model.boundary == {"ymin": 1.1e7, "ymax": Schedule((0, 3600), (1e7, 9e6))}
    assert model.sources == (Source((slice(1, 3), slice(0, 2)), Schedule((0, 10800), (1e-3, 0))),)
    controls = (WellControl(0, rate=-2e-3), WellControl(3600, pressure=8e6))
    assert model.wells == (Well("Producer 1", (slice(2, 3), slice(0, 1)), 0.1, controls, -1),)
    assert model.fractures == (Fracture((0, 1), (3, 1), 2e-3, 1e-8, 0.5),)
    assert model.probes == {"corner": (slice(0, 1), slice(1, 2))}
    assert model.step_sizes == (3600, 7200, 7200)
    assert case.multiscale == MultiscaleSettings(
        coarse_cells=(3, 1),
        modes=2,
        layers=1,
        preset="paper",
        tolerance=0.01,
        estimate=True,
        correctors=False,
        time_scale=86400,
    )
    assert (case.formulation, case.output_every) == ("density", 0)


def test_the_multiscale_table_mirrors_the_settings(load: Load) -> None:
    names = {field.name for field in dataclasses.fields(MultiscaleSettings)}
    assert set(schema.MultiscaleTable.model_fields) == names
    assert load().multiscale == MultiscaleSettings()


def test_si_metric_and_field_units_give_one_model(load: Load) -> None:
    spellings = {
        "grid.cell_size": ("30.48 m", "3048 cm", "100 ft"),
        "rock.permeability": ("9.869232667e-14 m^2", "0.1 D", "100 md"),
        "fluid.viscosity": ("0.002 Pa*s", "2 cP", "2 cp"),
        "fluid.compressibility": ("1.450377377e-9 1/Pa", "1.450377377e-4 1/bar", "1e-5 1/psi"),
        "fluid.reference_density": ("800.9231687 kg/m^3", "0.8009231687 g/cm3", "50 lb/ft3"),
        "fluid.reference_pressure": ("20684271.88 Pa", "206.8427188 bar", "3000 psia"),
        "time.step": ("86400 s", "24 h", "1 day"),
        "sources.0.rate": ("1.840130728e-3 m^3/s", "158.9872949 m3/day", "1000 stb/day"),
    }

    def numbers(system: int) -> list[object]:
        model = load(SOURCE, *(f"{key}={each[system]}" for key, each in spellings.items())).model
        fixed = [model.grid.spacing[2][1], model.rock.permeability, model.sources[0].rate]
        return [*fixed, *dataclasses.astuple(model.fluid)[:4], *model.step_sizes]

    assert numbers(1) == pytest.approx(numbers(0), rel=1e-9, abs=0)
    assert numbers(2) == pytest.approx(numbers(0), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (['time={step=["1 s", "2 s"]}'], (1, 2)),
        (['time.step=["1 s", "2 s"]', "time.steps=1"], (1,)),
        (['time.step=["1 s", "2 s"]', "time.step[1]=5 s"], (1, 5, 5)),
        (["time.step = 1 day", "time.steps=2"], (86400, 86400)),
    ],
)
def test_step_sizes(load: Load, overrides: list[str], expected: tuple[float, ...]) -> None:
    assert load(*overrides).model.step_sizes == expected


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["fluid.viscocity=1 cP"], "fluid.viscocity: unknown key; did you mean 'viscosity'?"),
        (["version=2", "novel=1"], "version: the case is in format 2"),
        (["fluid={}"], "fluid.reference_density: missing"),
        (["fluid={reference_density='1 g/cc', reference_pressure='1 bar'}"], "viscosity: missing"),
        (["fluid.viscosity=5"], "fluid.viscosity: 5 has no unit"),
        (["fluid.viscosity=0 cP"], "fluid.viscosity: must be above 0"),
        (["fluid.compressibility=-1e-9 1/Pa"], "fluid.compressibility: must be at least 0"),
        (["fluid.compressibility=1 1/Pa"], "initial.pressure: the density"),
        (["rock.porosity=nan"], "rock.porosity: "),
        (["rock.active=false"], "rock.active: no cell is active"),
        (["rock={}"], "rock.permeability: missing"),
        (["grid.cells=[4]"], "grid.cells: needs 2 or more"),
        (["grid.cells=[4, 0, 1]"], "grid.cells.1: must be at least 1"),
        (["grid.cells=[100000, 100000, 100000]"], "grid.cells: too many cells"),
        (["grid.thickness=1 m"], "grid.thickness: only a 2-D grid"),
        (['grid.cell_size=["1 m", "1 m"]'], "grid.cell_size: give one length"),
        (['grid.cell_size=["1 m", ["1 m"], "1 m"]'], "grid.cell_size.1: 1 widths for 3 cells"),
        (['grid.cell_size=["1 m", ["1 m", 2], "1 m"]'], "grid.cell_size.1.1: 2 has no unit"),
        (["grid.cells=[4, 3]", "boundary.zmin.pressure=1 bar"], "boundary.zmin: a 2-D grid"),
        (["boundary.xmin={}"], "boundary.xmin: give exactly one of pressure and schedule"),
        (['initial.pressure={xmin="1 bar", ymax="1 bar"}'], "initial.pressure: give the two ends"),
        (["time.steps=1000000000000"], "time.steps: must be at most 999,999"),
        (['time={step="1 s"}'], "time.steps: missing"),
        (["multiscale.layers=0"], "multiscale.layers: must be at least 1"),
        (["multiscale.modes=true"], 'multiscale.modes: expected "auto"'),
        (["multiscale.tolerance=1"], "multiscale.tolerance: must be below 1"),
        (["multiscale.coarse_cells=[2, 2, 3]"], "multiscale.coarse_cells: 2 x 2 x 3 blocks"),
        (["sources.cells=0"], "sources: start each entry with [[sources]]"),
        ([SOURCE, "sources.0.cells=4, 0, 0"], "sources.0.cells: index 4 is outside 0 to 3"),
        ([SOURCE, "sources.0.cells=0, 0, 0:3"], "sources.0.cells: the range 0:3 reaches outside"),
        ([SOURCE, "sources.0.cells=0, 1:1, 0"], "sources.0.cells: the range 1:1 is empty"),
        ([SOURCE, "sources.0.cells=::2, 0, 0"], "has a stride"),
        ([SOURCE, "sources.0.cells=0, 0"], "has 2 indices"),
        ([SOURCE, "sources.2.rate=1 L/s"], "sources is a list of 1"),
        ([WELL, "wells.0.cells=0, :, :"], "wells.0.cells: '0, :, :' is not one straight row"),
        ([WELL, WELL.replace(".0=", ".1=")], "wells.1.name: 'P' is taken by wells.0"),
        ([WELL, 'wells.0.name="a\\nb"'], "wells.0.name: "),
        ([WELL, "wells.0.pressure=1 bar"], "wells.0: give exactly one of rate, pressure and"),
        ([WELL, 'wells.0.schedule=[{from="1 s", rate="1 L/s"}]'], "the first entry must have"),
        ([WELL, *(f'wells.0.schedule.{n}={{from="0 s", rate="1 L/s"}}' for n in (0, 1))], "later"),
        ([FRACTURE, "fractures.0.to=[2, 3, 2]"], "fractures.0: [1, 0, 0] to [2, 3, 2] is not"),
        ([FRACTURE, "fractures.0.to=[1, 0, 2]"], "exactly one index"),
        ([FRACTURE, "fractures.0.to=[1, 4, 2]"], "fractures.0.to: [1, 4, 2] is not a grid node"),
        ([FIELD], "there is no such file"),
        (["time.step"], "expected KEY=VALUE"),
        (["time.step=[1 day]"], "not a TOML value"),
        (["time.step.unit=s"], "time.step is a single value"),
    ],
)
def test_a_fault_names_its_key(load: Load, overrides: list[str], message: str) -> None:
    with pytest.raises(InputError, match=re.escape(message)):
        load(*overrides)


def test_a_grid_beyond_memory_is_refused(load: Load, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(limits, "machine_memory", lambda: 10**9)
    with pytest.raises(InputError, match=r"grid\.cells: 27,000,000 cells would need 1\.73 GB"):
        load("grid.cells=[300, 300, 300]")


@pytest.mark.parametrize(
    "override",
    ["rock.porosity=20", "rock.permeability=40 m^2", "initial.pressure=-1 bar"],
)
def test_an_unlikely_value_warns_by_its_key(load: Load, override: str) -> None:
    with pytest.warns(CemWarning, match=override.partition("=")[0]):
        load(override)


def test_zeros_are_valid(load: Load) -> None:
    model = load("rock.porosity=0", "rock.permeability=0 mD", "fluid.compressibility=0/Pa").model
    assert model.rock.porosity == model.rock.permeability == model.fluid.compressibility == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
def test_a_bad_cell_is_named_unless_inactive(load: Load, tmp_path: Path, bad: float) -> None:
    field = np.ones((4, 3, 2))
    field[2, 1, 0] = bad
    np.save(tmp_path / "k.npy", field)
    with pytest.raises(InputError, match=r"rock\.permeability: .*k\.npy: cell \[2, 1, 0\]"):
        load(FIELD)
    np.save(tmp_path / "active.npy", field == 1)
    rock = load(FIELD, 'rock.active={file="active.npy"}').model.rock
    np.testing.assert_allclose(rock.permeability, 9.869233e-16 * (field == 1), rtol=1e-6)
    np.testing.assert_array_equal(rock.active, field == 1, strict=True)


def test_field_units(load: Load, tmp_path: Path) -> None:
    np.save(tmp_path / "k.npy", np.full(24, 20))
    np.testing.assert_allclose(
        load('rock.porosity={file="k.npy", unit="%"}').model.rock.porosity, 0.2
    )
    with pytest.raises(InputError, match=r"rock\.permeability\.unit: missing"):
        load('rock.permeability={file="k.npy"}')
    with pytest.raises(InputError, match="neither 0 nor 1: 20"):
        load('rock.active={file="k.npy"}')


def test_the_fingerprint_follows_the_values_and_not_the_spelling(
    load: Load, tmp_path: Path
) -> None:
    assert load("time.step=1 week", "version=1").fingerprint == load().fingerprint
    changes = [SOURCE, WELL, FRACTURE, "time.steps=4", "multiscale.modes=3", "rock.porosity=0.3"]
    prints = {load().fingerprint, *(load(change).fingerprint for change in changes)}
    for last in (1, 2):
        np.save(tmp_path / "k.npy", [1] * 23 + [last])
        prints.add(load(FIELD).fingerprint)
    assert len(prints) == len(changes) + 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load: Load, tmp_path: Path, case_text: str, encoding: str) -> None:
    text = "# Grès à 20 °C\n" + case_text.replace(" = ", "\t=\u00a0")
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_case(tmp_path / "saved.toml").fingerprint == load().fingerprint


def test_a_name_in_a_code_page_warns(tmp_path: Path, case_text: str) -> None:
    path = tmp_path / "saved.toml"
    path.write_bytes(f'{case_text}[[probes]]\nname = "Süd"\ncells = [0, 0, 0]'.encode("cp1252"))
    with pytest.warns(CemWarning, match="Windows-1252"):
        assert list(load_case(path).model.probes) == ["Süd"]


def test_a_path_from_another_system(load: Load, tmp_path: Path) -> None:
    folder = tmp_path / unicodedata.normalize("NFD", "mes données")
    folder.mkdir()
    np.save(folder / "phi.npy", np.full(24, 0.1))
    assert np.all(load(r"rock.porosity={file='mes données\PHI.npy'}").model.rock.porosity == 0.1)


@pytest.mark.parametrize(
    ("line", "hint"),
    [("a = 20 m", "in quotes"), ("a = 0,2", "decimal point"), (r'a = "C:\data"', "write /")],
)
def test_a_syntax_error_names_line_and_cause(tmp_path: Path, line: str, hint: str) -> None:
    (tmp_path / "bad.toml").write_text(f"[grid]\n{line}\n")
    with pytest.raises(InputError, match=f"line 2.*{hint}"):
        load_case(tmp_path / "bad.toml")


def test_description() -> None:
    rows = dict(describe_case(load_case(VERSION_1)))
    assert rows["Grid"] == "3 x 2 = 6 cells, 12 nodes"
    assert rows["Cell size"] == "1 to 4 m x 3.048 m"
    assert rows["Permeability x"] == "1000 mD"
    assert rows["Boundary"] == "ymin at 110 bar, ymax at 90 to 100 bar in 2 periods"
    assert "rate -172.8 m^3/day, pressure 80 bar" in rows["Well Producer 1"]


def test_description_leaves_out_inactive_cells(load: Load, tmp_path: Path) -> None:
    np.save(tmp_path / "k.npy", [1e9, 0, 100] + [1] * 21)
    np.save(tmp_path / "active.npy", [0] + [1] * 23)
    rows = dict(describe_case(load(FIELD, 'rock.active={file="active.npy"}')))
    assert rows["Active cells"] == "23 of 24"
    assert rows["Permeability"] == "0 to 100 mD, mean 5.26087 mD, contrast 100, zero in 1 cell"


def test_a_trapped_rate_is_named(load: Load) -> None:
    model = load(WELL, "fluid.compressibility=0 1/bar").model
    with pytest.raises(
        InputError, match=r"wells\.0\.rate: the 1 m\^3/day of well 'P' have nowhere"
    ):
        check_model(model)
