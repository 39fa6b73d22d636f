import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from cem_dolfinx.case import channel_field, example_names, load_case, write_example
from cem_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.errors.CemWarning")


@pytest.mark.parametrize("name", example_names())
def test_an_example_loads_and_drives_a_flow(tmp_path: Path, name: str) -> None:
    model = load_case(write_example(name, tmp_path / "new folder")).model
    assert model.sources or model.wells or model.boundary


@pytest.mark.parametrize("existing", ["wells.toml", "wells_permeability.npy"])
def test_an_example_never_overwrites(tmp_path: Path, existing: str) -> None:
    (tmp_path / existing).write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write_example("wells", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_misspelt_example(tmp_path: Path) -> None:
    with pytest.raises(InputError, match="did you mean 'wells'"):
        write_example("well", tmp_path)


@pytest.mark.parametrize("cells", [(64, 64), (100, 30), (32, 32, 32), (40, 40, 3)])
def test_channels_are_long_thin_and_seeded(cells: tuple[int, ...]) -> None:
    field = channel_field(cells, contrast=1e4, seed=3, background=2.0)
    assert np.unique(field).tolist() == [2, 2e4]
    assert 0.02 < np.mean(field > 2) < 0.2
    bodies = ndimage.find_objects(ndimage.label(field > 2)[0])
    assert max(body[0].stop - body[0].start for body in bodies) > 0.6 * cells[0]
    np.testing.assert_array_equal(channel_field(cells, contrast=10, seed=3) > 40, field > 2)
    assert np.any((channel_field(cells, contrast=10, seed=4) > 40) != (field > 2))


@pytest.mark.parametrize("cells", [(1, 1), (2, 50), (3, 1, 2)])
def test_channels_on_a_degenerate_grid(cells: tuple[int, ...]) -> None:
    assert channel_field(cells, contrast=10, seed=0).shape == cells


def test_the_manual_is_valid(tmp_path: Path) -> None:
    manual = (Path(__file__).parents[2] / "docs/case-file.md").read_text(encoding="utf-8")
    whole_case, schedules, *fragments = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "case.toml").write_text(whole_case + schedules)
    assert len(load_case(tmp_path / "case.toml").model.wells[0].controls) == 3
    assert all(tomllib.loads(fragment) for fragment in fragments)
