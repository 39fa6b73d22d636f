from collections.abc import Callable
from pathlib import Path

import pytest

from cem_dolfinx.case import Case, load_case

FLUID_AND_TIME = """
[fluid]
viscosity = "5 cP"
compressibility = "1e-8 1/Pa"
reference_density = "850 kg/m^3"
reference_pressure = "200 bar"

[initial]
pressure = "216 bar"

[time]
step = "7 day"
steps = 3
"""

BOX = """
[grid]
cells = [4, 3, 2]
cell_size = "20 m"

[rock]
permeability = "40 mD"
porosity = 0.2
"""


@pytest.fixture
def case_text() -> str:
    return BOX + FLUID_AND_TIME


@pytest.fixture
def load(tmp_path: Path, case_text: str) -> Callable[..., Case]:
    """Load a 4 x 3 x 2 case in `tmp_path`, with overrides."""
    path = tmp_path / "case.toml"
    path.write_text(case_text)
    return lambda *overrides: load_case(path, overrides)


@pytest.fixture
def load_deck(tmp_path: Path) -> Callable[..., Case]:
    """Load a case whose grid and rock come from a deck, given as its path or its text."""

    def load(deck: Path | str, *overrides: str) -> Case:
        if isinstance(deck, str):
            (tmp_path / "MODEL.DATA").write_text(deck)
            deck = Path("MODEL.DATA")
        (tmp_path / "deck.toml").write_text(f"grid.deck = '{deck}'\n{FLUID_AND_TIME}")
        return load_case(tmp_path / "deck.toml", overrides)

    return load
