"""Corner-point grids, against the INIT files of OPM Flow."""

import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pytest
import resfo

from cem_dolfinx.case import Case
from cem_dolfinx.errors import CemWarning, InputError
from cem_dolfinx.flow.physics.network import cell_network, permeabilities, transmissibilities

type Load = Callable[..., Case]

# Volume and transmissibility in SI units, from the manuals' constants.
UNITS = {
    "METRIC": (1.0, 1e-3 / 86400 / 1e5),
    "FIELD": (0.158987295, 1e-3 * 0.158987295 / 86400 / 6894.757),
}
AFTER_THE_GRID = """
PROPS
PVTW
 200 1 1e-7 1 0 /
ROCK
 200 0 /
DENSITY
 800 1000 1 /
SOLUTION
EQUIL
 1000 200 0 0 /
SCHEDULE
TSTEP
 1 /
"""
WRITE_INIT = """
import sys
from opm.simulators import OnePhaseSimulator
options = ["--threads-per-process=1", "--enable-async-ecl-output=false"]
OnePhaseSimulator(sys.argv[1], options).step_init()
"""


def listed(name: str, values: object) -> str:
    return "\n".join([name, *(f"{value:.9g}" for value in np.ravel(values, order="F")), "/"])


def runspec(cells: tuple[int, ...], units: str = "METRIC") -> str:
    sizes = " ".join(map(str, cells))
    options = "GRIDOPTS\nYES 3 /\nFAULTDIM\n99 /\nEQLDIMS\n/\nTABDIMS\n/"
    return f"RUNSPEC\nDIMENS\n{sizes} /\n{units}\nWATER\n{options}\nGRID\nINIT\n"


def geometry(
    random: np.random.Generator, cells: tuple[int, ...], thin: float = 0.15
) -> tuple[np.ndarray, np.ndarray]:
    """COORD and ZCORN, shaped for Fortran's order: leaning pillars, scissor faults, pinch-outs."""
    nx, ny, nz = cells
    feet = 50.0 * np.indices((nx + 1, ny + 1)) + random.uniform(-8, 8, (2, nx + 1, ny + 1))
    feet[1] *= random.choice([-1, 1])
    level = np.ones((1, nx + 1, ny + 1))
    leaning = feet + 30 + random.uniform(-8, 8, feet.shape)
    coord = np.concatenate([feet, 950 * level, leaning, 1150 * level])
    heights = random.uniform(1, 6, (nx + 1, ny + 1, nz))
    kinds = random.random((nx, ny, nz))
    for i, j, k in np.argwhere(kinds < thin / 2):
        heights[i : i + 2, j : j + 2, k] = 0 if kinds[i, j, k] < thin / 4 else 0.01
    surface = (
        1000 + random.uniform(0, 6, (nx + 1, ny + 1, 1)) + 3 * np.arange(nx + 1)[:, None, None]
    )
    levels = surface + np.pad(np.cumsum(heights, axis=2), ((0, 0), (0, 0), (1, 0)))
    i, j, k = ((np.arange(2 * count) + 1) // 2 for count in cells)
    zcorn = levels[np.ix_(i, j, k)]
    zcorn[2 * random.integers(1, nx) :] += random.uniform(-9, 9, (1, ny + 1, 1))[:, j]
    zcorn[:, 2 * random.integers(1, ny) :] += random.uniform(-9, 9, (nx + 1, 1, 1))[i]
    zcorn[:, :, 2 * random.integers(1, nz) :] += random.choice([0, 0, 0.5])  # an empty gap
    return coord, zcorn.round(3)


def random_keywords(random: np.random.Generator, cells: tuple[int, ...]) -> Iterator[str]:
    nx, ny, nz = cells

    def pick(*choices: object) -> object:
        return choices[random.integers(len(choices))]

    def cell() -> str:
        return " ".join(map(str, random.integers(cells) + 1))

    def box() -> str:
        return " ".join(map(str, np.sort(random.integers(cells, size=(2, 3)), 0).T.ravel() + 1))

    def some(*lines: str) -> Iterator[str]:
        return (line for line in lines if random.random() < 0.5)

    if random.random() < 0.8:
        yield from map(listed, ("COORD", "ZCORN"), geometry(random, cells))
    else:
        yield from (listed(f"D{'XY'[a]}V", random.uniform(30, 60, cells[a])) for a in (0, 1))
        yield listed("DZ", random.uniform(1, 6, cells) * (random.random(cells) > 0.1))
        yield listed("TOPS", random.uniform(1000, 1008, (nx, ny)))
    yield from (listed(f"PERM{axis}", random.lognormal(4, 1, cells)) for axis in "XYZ")
    yield listed("PORO", random.uniform(0.1, 0.3, cells) * (random.random(cells) > 0.03))
    yield listed("ACTNUM", random.random(cells) > 0.08)
    yield from (listed(name, random.integers(1, 4, cells)) for name in ("MULTNUM", "FLUXNUM"))
    names = ["NTG", "MULTPV", *(f"MULT{axis}{side}" for axis in "XYZ" for side in ("", "-"))]
    yield from some(*(listed(name, random.uniform(0.2, 1, cells)) for name in names))
    yield f"FAULTS\nF1 2 2 1 {ny} 1 {nz} X /\nF1 1 2 2 2 1 3 J- /\nG 1 {nx} 1 2 2 2 Z /\n/"
    distant = [f"1 1 {k + 1} {nx} {ny} {nz - k}" for k in range(3)]
    pinch = pick("", f"0.05 {pick('GAP', 'NOGAP')} {pick('1*', 3)} TOPBOT {pick('TOP', 'ALL')}")
    yield from some(
        "MULTFLT\nF1 0.5 /\n'F*' 0.1 /\nG 0.3 /\n/",
        f"MULTREGT\n1 2 0.1 {pick('XYZ', 'XY', 'Z')} {pick('ALL', 'NNC', 'NONNC')} M /\n"
        f"3 {pick(1, 3, -1)} 0.4 2* {pick('M', 'F', '1*')} /\n/",
        "MULTREGP\n2 1.5 M /\n/",
        f"MINPV\n{pick(20, 700)} /",
        "NNC\n" + "".join(f"{pair} 2.5 /\n" for pair in (*distant, f"{cell()} {cell()}")) + "/",
    )
    yield pick("", *[f"PINCH\n{pinch} /"] * 3)
    yield "EDIT"
    yield from some(
        f"MULTIPLY\nPORV 2 {box()} /\nTRANX 0.5 {box()} /\nTRANZ 3 {box()} /\n/",
        f"EQUALS\nTRANY 7 {box()} /\nMULTZ 0.5 {box()} /\nMULTPV 2 {box()} /\n/",
        "MULTFLT\nF1 0.7 /\n/",
        f"EDITNNC\n{distant[0]} 0.2 /\n/",
        f"EDITNNCR\n{distant[1]} 9 /\n/",
    )


def random_deck(seed: int) -> str:
    random = np.random.default_rng(seed)
    cells = tuple(random.integers(3, 7, size=3).tolist())
    head = runspec(cells, "FIELD" if seed % 4 == 3 else "METRIC")
    return head + "\n".join(random_keywords(random, cells)) + AFTER_THE_GRID


def opm_init(path: Path, cells: tuple[int, ...]) -> tuple[np.ndarray, dict[tuple, float]]:
    """OPM Flow's pore volumes, and its transmissibilities by pairs of flat cell numbers."""
    pytest.importorskip("opm.simulators")
    command = [sys.executable, "-c", WRITE_INIT, path.name]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    files = (resfo.read(path.with_suffix(suffix)) for suffix in (".INIT", ".EGRID"))
    arrays = {name.strip(): values for file in files for name, values in file}
    numbers = np.arange(np.prod(cells)).reshape(cells).ravel(order="F")
    active = numbers[arrays["ACTNUM"] > 0]
    in_order = np.append(np.sort(active), -1)
    below = in_order[np.searchsorted(in_order[:-1], active) + 1]  # TRANZ reaches across pinch-outs
    listed_at = np.flatnonzero(arrays["ACTNUM"])
    others = (*(numbers.take(listed_at + step, mode="clip") for step in (1, cells[0])), below)
    triples = [(active, b, arrays[f"TRAN{axis}"]) for axis, b in zip("XYZ", others, strict=True)]
    if "NNC1" in arrays:
        triples.append(
            (numbers[arrays["NNC1"] - 1], numbers[arrays["NNC2"] - 1], arrays["TRANNNC"])
        )
    found: dict[tuple, float] = {}
    for first, second, values in triples:
        for a, b, value in zip(first.tolist(), second.tolist(), values.tolist(), strict=True):
            if value > 0:
                found[min(a, b), max(a, b)] = found.get((min(a, b), max(a, b)), 0.0) + value
    pores = arrays["PORV"].reshape(cells, order="F").ravel()
    # The file repeats an NNC of the deck even if one of its cells is inactive.
    return pores, {pair: value for pair, value in found.items() if pores[list(pair)].all()}


def differences(path: Path, load_deck: Load) -> tuple[float, dict[tuple, tuple]]:
    """The largest relative difference in pore volume, and the connections more than 0.1% off."""
    model = load_deck(path, "solver.scheme=two-point").model
    network = cell_network(model)
    pores, theirs = opm_init(path, model.grid.cells)
    volume, transmissibility = UNITS["FIELD" if "\nFIELD" in path.read_text() else "METRIC"]
    values = network.transmissibilities / transmissibility
    ours = dict(zip(map(tuple, network.pairs.tolist()), values.tolist(), strict=True))
    both = {pair: (ours.get(pair, 0.0), theirs.get(pair, 0.0)) for pair in ours | theirs}
    off = {pair: (a, b) for pair, (a, b) in both.items() if abs(a - b) > 1e-3 * b + 2e-6}
    assert len(theirs) > 20
    return np.max(np.abs(network.pore_volumes / volume - pores) / np.maximum(pores, 1e-9)), off


@pytest.mark.filterwarnings("ignore::cem_dolfinx.errors.CemWarning")
@pytest.mark.parametrize("seed", [*range(6), 7, 16, 59, 190])
def test_random_grids_agree_with_opm(load_deck: Load, tmp_path: Path, seed: int) -> None:
    (tmp_path / "R.DATA").write_text(random_deck(seed))
    assert differences(tmp_path / "R.DATA", load_deck) == (pytest.approx(0, abs=1e-3), {})


@pytest.mark.filterwarnings("ignore::cem_dolfinx.errors.CemWarning")
@pytest.mark.parametrize("seed", range(9))  # in the next, a factor lifts a row over the cut-off
def test_faults_and_rock_scale_the_rows_that_the_deck_would(load_deck: Load, seed: int) -> None:
    def conducted(model, connections, factor=1.0) -> np.ndarray:
        return transmissibilities(connections, factor * permeabilities(model.grid, model.rock))

    def changed(more: str):
        text = deck.replace("\nEDIT\n", f"\n{more}\nEDIT\n")
        return load_deck(text, "solver.scheme=two-point").model

    # Twice the same face; and no NNC or least multiplier, which a factor scales only in part.
    deck = random_deck(seed).replace("FAULTS\n", "FAULTS\nF1 2 2 1 1 1 3 X /\n")
    deck = re.sub(r"\nNNC\n[^A-Z]*", "\n", deck).replace("TOPBOT ALL", "TOPBOT TOP")
    model = changed("MULTFLT\nF1 1 /\nG 1 /\n/")
    grid = model.grid
    expected = conducted(model, grid.connections)
    for name, factor in (("F1", 3), ("G", 5)):
        np.multiply.at(expected, grid.faults[name], factor)
    other = changed("MULTFLT\nF1 3 /\nG 5 /\n/")
    np.testing.assert_allclose(conducted(other, other.grid.connections), expected, rtol=1e-12)
    other = changed("MULTFLT\nF1 1 /\nG 1 /\n/\nMULTIPLY\nPERMX 2 /\nPERMY 2 /\nPERMZ 2 /\n/")
    expected = conducted(model, grid.following_rock or grid.connections, 2.0)
    np.testing.assert_allclose(conducted(other, other.grid.connections), expected, rtol=1e-12)
    assert set(np.unique(grid.regions["FLUXNUM"])) == {1, 2, 3}


def real_deck(shared: Path, name: str) -> str:
    """A public model's grid, with water alone."""
    path = shared / "data" / name
    text = re.sub(r"(INCLUDE\s+)'?([\w.]+)'?", rf"\1'{path.parent}/\2'", path.read_text())
    grid = text[text.index("\nGRID") + 5 : text.index("\nPROPS")]
    head = runspec((40, 64, 14)) if "REEK" in name else runspec((24, 25, 15), "FIELD")
    return head + grid + AFTER_THE_GRID


@pytest.mark.parametrize("name", ["reek/REEK_WATER.DATA", "spe9/SPE9.DATA"])
def test_real_grids_agree_with_opm(
    load_deck: Load, tmp_path: Path, shared: Path, name: str
) -> None:
    (tmp_path / "R.DATA").write_text(real_deck(shared, name))
    assert differences(tmp_path / "R.DATA", load_deck) == (pytest.approx(0, abs=1e-3), {})


CELLS = (3, 3, 3)
ROCK = "".join(f"\n{name}\n27*0.2 /" for name in ("PERMX", "PERMY", "PERMZ", "PORO"))


def small_deck(coord: np.ndarray, zcorn: np.ndarray) -> str:
    return runspec(CELLS) + listed("COORD", coord) + "\n" + listed("ZCORN", zcorn) + ROCK


def test_an_egrid_gives_the_same_cells_and_its_damage_is_named(
    load_deck: Load, tmp_path: Path
) -> None:
    coord, zcorn = geometry(np.random.default_rng(0), CELLS)
    records = {
        "FILEHEAD": np.zeros(100, np.int32),
        "GRIDUNIT": np.array([b"METRES  ", b"        "]),
        "GRIDHEAD": np.array([1, *CELLS] + [0] * 96, np.int32),
        "COORD   ": coord.ravel("F").astype(np.float32),
        "ZCORN   ": zcorn.ravel("F").astype(np.float32),
        "ACTNUM  ": np.array([0] + [1] * 26, np.int32),
        "ENDGRID ": np.zeros(0, np.int32),
    }
    path, deck = tmp_path / "G.EGRID", runspec(CELLS) + "GDFILE\n'G.EGRID' /" + ROCK
    resfo.write(path, list(records.items()))
    text = cell_network(load_deck(small_deck(coord, zcorn) + "\nACTNUM\n0 26*1 /").model)
    for case in (load_deck(deck), load_deck(path, "rock={permeability='0.2 mD', porosity=0.2}")):
        binary = cell_network(case.model)
        np.testing.assert_allclose(binary.pore_volumes, text.pore_volumes, rtol=1e-2)
        assert binary.transmissibilities.sum() == pytest.approx(text.transmissibilities.sum(), 1e-2)
    whole = path.read_bytes()
    cuts = [whole[:length] for length in (0, 10, 700, 1500, len(whole) - 24, len(whole) - 164)]
    for damaged in (*cuts, whole[:900] + whole[904:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"G\.EGRID is damaged"):
            load_deck(deck)


def test_bad_cells_are_named(load_deck: Load) -> None:
    coord, zcorn = geometry(np.random.default_rng(1), CELLS, thin=0)
    negative, twisted, overlapping, crossed = zcorn.copy(), zcorn.copy(), zcorn.copy(), coord.copy()
    negative[2:4, :2, 4:] = zcorn[2:4, :2, :3:-1]
    twisted[2, 0, 4:] = zcorn[2, 0, :3:-1]
    overlapping[2:4, :2, 4] -= 0.9
    crossed[:, :2, 0] = coord[:, 1::-1, 0]
    for arrays, message in (
        ((coord, negative), r"thickness is negative in cell \(2, 1, 3\)"),
        ((coord, twisted), r"twisted cell \(2, 1, 3\)"),
        ((crossed, zcorn), r"pillars cross.*cell \(1, 1, 1\)"),
        ((coord, zcorn[1:]), "ZCORN has 180 values, but the grid needs 216"),
    ):
        with pytest.raises(InputError, match=message):
            load_deck(small_deck(*arrays))
    with pytest.warns(CemWarning, match=r"cell \(2, 1, 3\) overlaps"):
        load_deck(small_deck(coord, overlapping))
    load_deck(small_deck(coord, negative) + "\nEQUALS\nACTNUM 0 2 2 1 1 3 3 /\n/")


def test_a_box_and_its_corners_give_one_network(load_deck: Load) -> None:
    random = np.random.default_rng(2)
    lines = [listed(f"D{axis}V", random.uniform(1, 9, 3)) for axis in "XYZ"]
    lines += [listed(name, random.random(CELLS)) for name in ("PERMX", "PERMY", "PERMZ", "PORO")]
    deck, side = runspec(CELLS) + "\n".join(lines), "boundary.ymax.pressure=1 bar"
    box, corners = (cell_network(load_deck(deck + more, side).model) for more in ("", "\nPINCH\n/"))
    for name in ("centres", "volumes", "pore_volumes"):
        np.testing.assert_allclose(getattr(box, name), getattr(corners, name))
    np.testing.assert_allclose(box.faces["ymax"], corners.faces["ymax"])
    links = [
        dict(zip(map(tuple, n.pairs), n.transmissibilities, strict=True)) for n in (box, corners)
    ]
    assert links[0] == pytest.approx(links[1], rel=1e-9, abs=0)
