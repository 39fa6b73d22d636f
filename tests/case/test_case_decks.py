import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest
import resfo

from cem_dolfinx.case import Case, read_field
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow.physics.network import cell_network

type Load = Callable[..., Case]

MILLIDARCY = 9.869232667e-16
DECK = """\
RUNSPEC
TITLE
  PERMX study / draft
DIMENS
  3 2 2 /
OIL
FIELD
START
  1 'JAN' 2000 /
GRID ==========
DXV
  10 20 40 /
DY
  3*5 3*15 /
DZ
  6*1 6*2 /
TOPS
  6*100 6*101 /
RPTGRID
  PERMX
/
PERMX -- comment with / and '
  1 2 3 4 5 6 -- top
  5*7 8D0/ the rest of this line is ignored
COPY
  PERMX PERMY /
  'PERMX' 'PERMZ' /
/
PORO
  12*0.2 /
{extra}
PROPS
PERMX
  12*0 /
"""
PERMX = np.reshape([1.0, 2, 3, 4, 5, 6, 7, 7, 7, 7, 7, 8], (3, 2, 2), order="F")


def deck(extra: str = "") -> str:
    return DECK.format(extra=extra)


def test_grid_and_rock(load_deck: Load) -> None:
    extra = "NTG\n6*1 6*0.5 /\nMULTX\n12*1 /\nEQUALS\nACTNUM 0 1 1 2 2 1 1 /\n/"
    model = load_deck(deck(extra)).model
    for widths, feet in zip(model.grid.spacing, ([10, 20, 40], [5, 15], [1, 2]), strict=True):
        np.testing.assert_allclose(widths, 0.3048 * np.array(feet))
    assert np.argwhere(np.logical_not(model.rock.active)).tolist() == [[0, 1, 0]]
    gross = model.rock.active * np.ones((3, 2, 2))
    net = gross * [1, 0.5]
    np.testing.assert_allclose(model.rock.permeability, net * PERMX * MILLIDARCY)
    np.testing.assert_allclose(model.rock.permeability_along(1), net * PERMX * MILLIDARCY)
    np.testing.assert_allclose(model.rock.permeability_along(2), gross * PERMX * MILLIDARCY)
    np.testing.assert_allclose(model.rock.porosity, net * 0.2)


def test_case_crlf_and_tabs_do_not_matter(load_deck: Load) -> None:
    saved = deck().lower().replace("  ", "\t").replace("\n", "\r\n\r\n")
    assert load_deck(saved).fingerprint == load_deck(deck()).fingerprint


def test_keys_override_the_deck(load_deck: Load) -> None:
    model = load_deck(deck(), "rock.permeability=1 mD", "grid.cell_size=2 m").model
    assert model.rock.permeability_along(2) == model.rock.permeability
    assert model.grid.spacing[0].tolist() == [2, 2, 2]


def test_what_a_deck_leaves_unsaid_warns(load_deck: Load) -> None:
    with pytest.warns(CemWarning, match="neither METRIC nor FIELD"):
        assert load_deck(deck().replace("FIELD", "")).model.grid.spacing[0][0] == 10
    with pytest.warns(CemWarning, match="no PERMZ"):
        load_deck(deck().replace("'PERMX' 'PERMZ' /", ""))


@pytest.mark.parametrize(
    ("keyword", "extra"),
    [
        ("TOPS", "TOPS\n100 101 102 100 101 102 6* /"),
        ("ZCORN", "ZCORN\n96*1 /"),
        ("FAULTS", "FAULTS\nF1 1 1 1 2 1 2 X /\n/"),
        ("MULTZ", "EQUALS\nMULTZ 0.1 /\n/"),
        ("TRANX", "EDIT\nMULTIPLY\nTRANX 2 /\n/"),
        ("MINPV", "MINPV\n10 /"),
        ("CARFIN", "CARFIN\nLGR 1 1 1 1 1 1 2 2 2 /\nPERMX\n8*9 /\nENDFIN"),
        ("NOVELTY", "NOVELTY"),
    ],
)
def test_an_unsupported_keyword_is_named(
    load_deck: Load, tmp_path: Path, keyword: str, extra: str
) -> None:
    plain = load_deck(deck()).fingerprint
    with pytest.raises(InputError, match=rf'{keyword} .*line \d+.*grid\.ignore = \["{keyword}"\]'):
        load_deck(deck(extra), "solver.scheme=elements")
    assert load_deck(deck(extra), f'grid.ignore=["{keyword}"]').fingerprint == plain
    np.testing.assert_array_equal(read_field(tmp_path / "MODEL.DATA", "permx"), PERMX)


def test_an_unsupported_operation_spoils_only_what_it_reaches(tmp_path: Path) -> None:
    path = tmp_path / "MODEL.DATA"
    path.write_text(deck("OPERATE\nPERMY 6* POLY PERMX 2 1 /\n/\nCOPY\nPERMY PERMZ /\n/"))
    np.testing.assert_array_equal(read_field(path, "PERMX"), PERMX)
    with pytest.raises(InputError, match="OPERATE: it changes PERMY"):
        read_field(path, "PERMZ")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("PORO\n11*0.2 /", "line 31: PORO has 11 values, but 3 x 2 x 2 cells need 12"),
        ("PORO\n99999999999*0.2 /", "line 32: PORO: the repeat"),
        ("PORO\n" + "9" * 5000 + "*0.2 /", "absurd repeat count"),
        ("PORO\n11*0.2 0,2 /", "'0,2' is not a number"),
        ("PORO\n11*0.2 nan /", "PORO: cell [2, 1, 1] has no value"),
        ("PORO\n12*0.2\nNTG\n12*1 /", "line 31: PORO: no / closes its data before line 33"),
        ("PORO\n12*0.2 /\n0.3 /", "line 33: expected a keyword"),
        ("EQUALS\nPORO 0.1 /\nNTG\n12*1 /", "EQUALS: no / closes"),
        ("EQUALS\nPORO 0.1 1 4 1 1 1 1 /\n/", "is not within 3 x 2 x 2"),
        ("MULTIREG\nPORO 2 1 /\n/", "MULTIREG: FLUXNUM has no values yet"),
        ("SPECGRID\n2 3 2 /", "2 x 3 x 2 cells, but the deck has 3 x 2 x 2"),
        ("COPY\nNTG PORO /\n/", "NTG has no values yet"),
        ("DY\n5 5 6 3*15 /\nEQUALS\nDY 5 1 3 1 1 2 2 /\n/", "DY varies among the cells with J = 1"),
        ("DIMENS\n99999 99999 99999 /", "too many cells"),
        ("INCLUDE\n'MODEL.DATA' /", "a loop: MODEL.DATA includes MODEL.DATA"),
        ("INCLUDE\nabsent.inc /", "line 31: INCLUDE: cannot read"),
    ],
)
def test_a_fault_names_its_line(load_deck: Load, extra: str, message: str) -> None:
    with pytest.raises(InputError, match=re.escape(message)):
        load_deck(deck(extra), "solver.scheme=elements")


@pytest.mark.parametrize(
    "include", ["'my rock\\Phi.INC' /", "rock/outer.inc /", "rock/outer.inc/", "'$DIR/phi.inc'\n/"]
)
def test_includes(load_deck: Load, tmp_path: Path, include: str) -> None:
    for folder in ("rock", "my rock"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "phi.inc").write_text("PORO\n12*0.3 /", encoding="utf-16")
    (tmp_path / "rock/outer.inc").write_text("INCLUDE\nphi.inc /")
    rock = load_deck(deck(f"PATHS\n'DIR' 'rock' /\n/\nINCLUDE\n{include}")).model.rock
    assert np.all(rock.porosity == 0.3)


def test_includes_that_multiply_are_refused(tmp_path: Path) -> None:
    for level in range(20):
        (tmp_path / f"{level}.inc").write_text(f"INCLUDE\n{level + 1}.inc /\n" * 2)
    (tmp_path / "20.inc").write_text("ECHO")
    with pytest.raises(InputError, match="the limit is 1,000 files"):
        read_field(tmp_path / "0.inc")


def test_a_file_without_dimensions(load: Load, tmp_path: Path) -> None:
    (tmp_path / "k.txt").write_text("Exported rock\nPERMX\n23*1 2 /\n")
    assert read_field(tmp_path / "k.txt").tolist() == [1] * 23 + [2]
    permeability = np.asarray(load('rock.permeability={file="k.txt"}').model.rock.permeability)
    assert permeability[3, 2, 1] / MILLIDARCY == pytest.approx(2)


def random_deck(seed: int) -> tuple[str, dict[str, np.ndarray]]:
    """A deck of random operations, and the arrays that NumPy makes of the same."""
    random = np.random.default_rng(seed)
    cells = random.integers(1, 5, size=3)
    size = cells.prod()
    lines = ["RUNSPEC", "DIMENS", "{} {} {} /".format(*cells), "GRID"]
    lines += [f"{name}\n{size}*1 /" for name in ("DX", "DY", "DZ", "PORO", "PERMX", "PERMY")]
    lines.append(f"TOPS\n{cells[0] * cells[1]}*0 /")
    arrays = {"PERMX": np.ones(cells), "PERMY": np.ones(cells)}
    for operation in random.choice(["BOX", "EQUALS", "ADD", "MULTIPLY", "COPY"], size=12):
        target, other = random.permutation(list(arrays))
        ends = np.sort(random.integers(cells, size=(2, 3)), axis=0).T
        box, text = tuple(slice(a, b + 1) for a, b in ends), " ".join(map(str, ends.ravel() + 1))
        part, number = arrays[target][box], random.integers(1, 9) / 2
        if operation == "BOX":
            values = random.integers(1, 99, size=part.size)
            part[...] = values.reshape(part.shape, order="F")
            gaps = random.choice([" ", "\t", "\n", " -- 1 /\n"], size=part.size)
            data = "".join(f"{value}{gap}" for value, gap in zip(values, gaps, strict=True))
            lines += ["BOX", f"{text} /", target, f"{data}/", "ENDBOX"]
        elif operation == "COPY":
            part[...] = arrays[other][box]
            lines += ["COPY", f"{other} {target} {text} /", "/"]
        else:
            part[...] = {"EQUALS": number, "ADD": part + number, "MULTIPLY": part * number}[
                operation
            ]
            arrays[other][box] *= 2 if operation == "MULTIPLY" else 1
            again = [f"{other} 2 /"] if operation == "MULTIPLY" else []  # keeps the box
            lines += [operation, f"{target} {number} {text} /", *again, "/"]
    return "\n".join(lines) + "\n", arrays


def test_random_operations_match_numpy(tmp_path: Path) -> None:
    for seed in range(40):
        text, arrays = random_deck(seed)
        (tmp_path / "R.DATA").write_text(text)
        for name, expected in arrays.items():
            np.testing.assert_array_equal(read_field(tmp_path / "R.DATA", name), expected, text)


@pytest.mark.parametrize(
    ("extra", "factor"),
    [
        ("SKIP100\nMULTIPLY\nPERMX 10 /\n/\nENDSKIP", 1),
        ("SKIP300\nMULTIPLY\nPERMX 10 /\n/\nENDSKIP", 10),
        ("MULTIPLY by 10 in/out of the well\nPERMX 10 /\n/", 10),
        ("MULTIPLY PERMX 10 /\n/", 10),
        ("PERMX     in millidarcy\n12*0 /", 0),
        ("PERMX 2019 version, mD/ft\n12*0 /", 0),
        ("PERMX 12*5 /\n12*0 /", 0),
        ("PERMX 12*0 /", 0),
        ("PERMX\n0,0,0 ,0, 8*0.0,/", 0),
        ("THCONR\n12*2 /", 1),
        ("END\nPERMX\n12*0 /", 1),
    ],
)
def test_syntax_as_simulators_read_it(load_deck: Load, extra: str, factor: float) -> None:
    rock = load_deck(deck(extra)).model.rock
    np.testing.assert_allclose(rock.permeability, factor * PERMX * MILLIDARCY)


@pytest.mark.parametrize("extra", ["PORO\n6*0 6*0.2 /", "NTG\n6*0 6*1 /", "ACTNUM\n6*0 3*2 3*3 /"])
def test_which_cells_are_active(load_deck: Load, extra: str) -> None:
    rock = load_deck(deck(extra)).model.rock
    np.testing.assert_array_equal(rock.active, np.broadcast_to([False, True], (3, 2, 2)))


def test_multipliers_of_grid_and_edit_multiply(load_deck: Load, tmp_path: Path) -> None:
    network = cell_network(load_deck(deck("MULTZ\n12*0 /\nEDIT\nMULTZ\n12*1 /")).model)
    assert 1 not in np.diff(network.pairs)  # no cell is joined to the one below it
    assert not read_field(tmp_path / "MODEL.DATA", "MULTZ").any()


def test_only_the_top_layer_of_tops_counts(load_deck: Load) -> None:
    plain = load_deck(deck()).fingerprint
    assert load_deck(deck("TOPS\n12*100 /")).fingerprint == plain
    with pytest.warns(CemWarning, match="TOPS leaves gaps"):
        assert load_deck(deck("TOPS\n6*100 6*105 /")).fingerprint == plain


def test_doubtful_defaults_warn(load_deck: Load) -> None:
    with pytest.warns(CemWarning, match="taken from the whole grid"):
        case = load_deck(deck("EQUALS\nPORO 0.1 1 1 1 1 1 1 /\nPORO 0.3 4* 2 2 /\n/"))
    assert np.all(case.model.rock.porosity[:, :, 1] == 0.3)
    with pytest.warns(CemWarning, match="6 cells get no PORO"):
        case = load_deck(deck().replace("PORO\n  12*0.2 /", "EQUALS\nPORO 0.2 4* 1 1 /\n/"))
    assert not case.model.rock.active[:, :, 1].any()


def test_binary_arrays_are_imported(load_deck: Load, tmp_path: Path) -> None:
    porosity = np.linspace(0.1, 0.3, 12)
    resfo.write(tmp_path / "rock.bin", [("PORO    ", porosity)])
    rock = load_deck(deck("IMPORT\nrock.bin /")).model.rock
    np.testing.assert_array_equal(rock.porosity.ravel(order="F"), porosity)
    np.testing.assert_array_equal(read_field(tmp_path / "rock.bin"), porosity)
