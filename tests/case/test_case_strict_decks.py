"""Slips in a deck are refused by line, and what is ignored is only what the error named."""

import re
import time

import numpy as np
import pytest
import resfo

from cem_dolfinx.case import limits, load_case
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow.physics.network import cell_network

DECK = """RUNSPEC
DIMENS
 4 3 2 /
WATER
METRIC
GRID
DXV
 4*100 /
DYV
 3*50 /
DZV
 2*5 /
TOPS
 12*1000 /
EQUALS
 PERMX 10 /
 PERMY 30 /
 PERMZ 5 /
 PORO 0.2 /
/
PROPS
PVTW
 200 1.02 4E-5 0.5 0 /
ROCK
 200 5E-5 /
DENSITY
 800 1000 1 /
SOLUTION
EQUIL
 1000 200 0 0 /
SCHEDULE
WELSPECS
 P G 1 1 1* WATER /
/
COMPDAT
 P 1 1 1 2 OPEN 2* 0.2 /
/
WCONPROD
 P OPEN WRAT 1* 300 3* 50 /
/
TSTEP
 2*10 /
END
"""
FAULTS = "FAULTS\n A1 1 1 1 3 1 2 X /\n A2 2 2 1 3 1 2 X /\n BOUNDARY1 3 3 1 3 1 2 X /\n/\n"


@pytest.fixture
def read(tmp_path):
    def read(old="END", new="END", *overrides, grid=""):
        assert old in DECK
        text = DECK.replace(old, new).replace("PROPS", f"{grid}\nPROPS")
        (tmp_path / "A.DATA").write_text(text)
        return load_case(tmp_path / "A.DATA", overrides)

    return read


def conducted(case):
    return cell_network(case.model).transmissibilities


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5E-5", "5,0E-5", "line 26: ROCK: item 2: '5,0E-5' has a comma"),
        ("PERMZ 5", "PERMZ 0,5", "line 18: EQUALS: item 2: '0,5' has a comma"),
        ("1* 300", "1* 1,080", "line 40: WCONPROD: item 5: '1,080' has a comma"),
        ("1* 300", "1* 1,200,000", "item 5: '1,200,000' has a comma"),
        ("1* 300", "1* 1.200,5", "item 5: '1.200,5' has a comma"),
        ("3* 50 /", "3* 50\n Q OPEN BHP /", "line 41: WCONPROD: item 10: 'Q' is not a number; is"),
        ("PERMX 10 /", "PERMX 10", "is a / missing from the record that starts on line 16?"),
        (" 4 3 2 /", " 4 3 2 1 /", "line 3: DIMENS: '1' is item 4, and it takes only 3"),
        ("200 5E-5 /", "200 5E-5", "line 26: ROCK: no / closes its data"),
        ("0.2 /\n/\nPROPS", "0.2 /\n/\nFILEUNIT\n FIELD /\nPROPS", "is in FIELD units"),
        ("GRID", "GRID\nSPECGRID\n 4 3 2 1 T /", "RADIAL (a radial grid)"),
        ("TSTEP", "ACTIONX\n A 1 /\n/\nTSTEP", "ACTIONX: no ENDACTIO closes it"),
    ],
)
def test_a_slip_is_refused_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" 4 3 2 /", " 4,3,2 9* /"),
        ("P OPEN WRAT 1* 300 3* 50", "'P', OPEN, WRAT, 1*, 300, 3*, 50"),
        ("ROCK\n", "=======\nROCK   of the sand\n"),
        ("ROCK\n", "ROCK"),
        ("PROPS", "BCCON\n 1 1 1 1 3 1 2 X- /\n/\nPROPS"),
    ],
)
def test_other_spellings_read_the_same(read, old, new):
    assert read(old, new).fingerprint == read().fingerprint


@pytest.mark.parametrize(
    ("name", "later"),
    [
        ("MULTFLT", "MULTFLT\n A1 1 /\n/"),
        ("MULTY", "MULTIPLY\n MULTY 3 /\n/"),
        ("ACTIONX", "ACTIONX\n A 1 /\n WBHP P < 10 /\n/\nWELOPEN\n P SHUT /\n/\nENDACTIO"),
    ],
)
def test_only_what_the_error_names_is_ignored(read, name, later):
    grid = FAULTS + "MULTFLT\n A1 0.01 /\n/\nMULTY\n 24*0.5 /"
    with pytest.raises(InputError, match=re.escape(f'grid.ignore=["{name}"]')):
        read("TSTEP", f"{later}\nTSTEP", grid=grid)
    ignoring = read("TSTEP", f"{later}\nTSTEP", f'grid.ignore=["{name}"]', grid=grid)
    assert ignoring.fingerprint == read(grid=grid).fingerprint


def test_fault_names_match_as_in_opm(read):
    def scaled(*names, more=""):
        records = "".join(f" {name} 0.1 /\n" for name in names)
        return conducted(read(grid=f"{FAULTS}{more}MULTFLT\n{records}/"))

    with pytest.warns(CemWarning, match=r"'A\*1' is read as 'A\*'"):
        np.testing.assert_array_equal(scaled("'A*1'"), scaled("A1", "A2"))
    np.testing.assert_array_equal(scaled("'?1*'"), scaled("A1"))
    second = "FAULTS\n {} 1 4 1 1 1 2 Y /\n/\n"
    with pytest.warns(CemWarning, match="BOUNDARY2 is the same fault as BOUNDARY1"):
        merged = scaled("BOUNDARY1", more=second.format("BOUNDARY2"))
    np.testing.assert_array_equal(merged, scaled("B*", "C", more=second.format("C")))
    with pytest.raises(InputError, match="there is no fault 'A\\?'"):
        scaled("'A?'")


def test_multregt_needs_its_regions(read):
    with pytest.raises(InputError, match="MULTREGT: the deck has no MULTNUM; item 6"):
        read(grid="FLUXNUM\n 12*1 12*2 /\nMULTREGT\n 1 2 0.001 /\n/")


def test_a_transmissibility_is_copied(read):
    with pytest.warns(CemWarning, match="OPM Flow passes such a copy over"):
        case = read(grid="EDIT\nMULTIPLY\n TRANX 0.1 /\n/\nCOPY\n TRANX TRANY 1 3 /\n/")
    network, plain = cell_network(case.model), cell_network(read().model)
    along_x = plain.transmissibilities[plain.axes == 0][0]
    copied = (network.axes < 2) & (network.pairs[:, 0] < 18)
    np.testing.assert_allclose(network.transmissibilities[copied], 0.1 * along_x)


def test_binary_files_say_what_kind_of_grid_they_hold(read, tmp_path):
    grid = read().model.grid
    coord = "COORD   ", grid.pillars.swapaxes(0, 1).ravel()
    zcorn = "ZCORN   ", grid.corners[..., 2].transpose(2, 5, 1, 4, 0, 3).ravel()
    sizes = DECK[DECK.index("DXV") : DECK.index("EQUALS")]
    resfo.write(tmp_path / "G.BIN", [("SPECGRID", np.int32([4, 3, 2, 1, 0])), coord, zcorn])
    np.testing.assert_allclose(conducted(read(sizes, "IMPORT\n G.BIN /\n")), conducted(read()))

    def egrid(porosity_model):
        header = np.zeros(100, np.int32)
        header[5] = porosity_model
        on_map = ("MAPUNITS", [b"FEET    "]), ("MAPAXES ", np.float32([0, 9, 0, 5, 2, 5]))
        cells = "GRIDHEAD", np.int32([1, 4, 3, 2] + [0] * 96)
        records = [("FILEHEAD", header), *on_map, cells, coord, zcorn, ("ENDGRID ", header[:0])]
        resfo.write(tmp_path / "G.EGRID", records)
        return read(sizes, "GDFILE\n G.EGRID /\n").model.grid

    np.testing.assert_allclose(egrid(0).map_axes.on_map(np.array([1.0, 2, 3])), [1, 3.524, 3])
    with pytest.raises(InputError, match=r"DUALPORO \(dual porosity\) at .*G\.EGRID"):
        egrid(1)


def test_boundary_faces_do_not_stop_a_grid(load_deck):
    text = DECK.replace("GRID", "GRID\nBCCON\n 1 1 1 1 3 1 2 X- /\n/")
    with pytest.warns(CemWarning, match="BCCON is passed over"):
        assert load_deck(text).model.grid.cells == (4, 3, 2)


def test_the_requests_of_summary_are_listed(tmp_path):
    summary = "SUMMARY\nFPR\nWBHP\n P\n INJ\n/\nWOPR /\nBPR\n 1 1 1 /\n/\nRUNSUM\nFOE\nSCHEDULE"
    (tmp_path / "A.DATA").write_text(DECK.replace("SCHEDULE", summary))
    requests = Deck(tmp_path / "A.DATA", whole=True).requests
    assert requests == ["FPR", "WBHP", "WOPR", "RUNSUM", "FOE"]


def test_a_huge_deck_is_refused_before_any_array_is_made(read, monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 64 * 10**9)
    start = time.process_time()
    with pytest.raises(InputError, match="line 2: DIMENS: a corner-point grid of 100,000,000"):
        read(" 4 3 2 /", " 1000 1000 100 /")
    assert time.process_time() - start < 1
