"""Random Cartesian decks of all the supported keywords, against OPM's parser."""

from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from cem_dolfinx.case import Case, read_field

pytestmark = pytest.mark.filterwarnings("ignore::cem_dolfinx.errors.CemWarning")

MILLIDARCY = 9.869232667e-16
ROCK = ["PERMX", "PERMY", "PERMZ", "PORO", "NTG"]
MULTIPLIERS = ["MULTX", "MULTY-", "MULTZ"]


class DeckWriter:
    def __init__(self, seed: int, folder: Path) -> None:
        self.random, self.folder = np.random.default_rng(seed), folder
        self.cells = self.random.integers(1, 5, size=3)
        self.size, self.layer = self.cells.prod(), self.cells[:2].prod()

    def pick(self, *choices: str) -> str:
        return str(self.random.choice(choices))

    def data(self, name: str, values: np.ndarray, defaults: float = 0.0) -> str:
        words = [f"{value:g}" for value in values]
        if "NUM" not in name:
            words = [self.pick(w, f"{float(w):.4E}".replace("E", "D"), f"1*{w}") for w in words]
        if len(set(values)) == 1:
            words = [f"{len(words)}*{values[0]:g}"]
        words = ["1*" if self.random.random() < defaults and len(words) > 1 else w for w in words]
        body = "".join(word + self.pick(" ", "\t", "\n", ", ", " -- 1 /\n") for word in words)
        remark = self.pick("", "", "   as of 2019", " -- note")
        return f"{self.pick(name, name.lower())}{remark}\n{body}/{self.pick('', ' 1 2 3')}"

    def values(self, count: int) -> np.ndarray:
        return self.random.integers(1, 9, size=count) / 8

    def box(self) -> tuple[list[str], int]:
        ends = np.sort(self.random.integers(self.cells, size=(2, 3)), axis=0).T + 1
        return [str(end) for end in ends.ravel()], (np.diff(ends) + 1).prod()

    def geometry(self) -> Iterator[str]:
        for axis, name in enumerate(("DX", "DY", "DZ")):
            widths = 10 * self.values(self.cells[axis])
            along = np.broadcast_to(widths[np.indices(self.cells)[axis]], self.cells).ravel("F")
            top = along[: self.layer] if axis < 2 else along
            yield self.pick(
                self.data(name + "V", widths), self.data(name, along), self.data(name, top)
            )
        yield f"TOPS\n{self.random.choice([self.layer, self.size])}*2000 /"
        yield self.pick("", "", "GRIDUNIT\nFEET /")

    def rock(self) -> Iterator[str]:
        for name in ROCK:
            if name != "NTG" and self.random.random() < 0.3:
                layers = self.random.integers(1, self.cells[2] + 1)
                listed = self.data(name, self.values(self.layer * layers))
                yield f"BOX\n4* 1 {layers} /\n{listed}\nENDBOX"
            else:
                yield self.data(name, self.values(self.size), defaults=0.05)
        for name in ("MULTNUM", "FLUXNUM"):
            yield self.data(name, self.random.integers(1, 3, size=self.size))

    def operation(self, names: list[str]) -> str:
        kinds = ["EQUALS", "ADD", "MULTIPLY", "MINVALUE", "MAXVALUE", "data"]
        if names is ROCK:
            kinds += ["COPY", "COPYREG", "EQUALREG", "ADDREG", "MULTIREG"]
        kind, records = self.pick(*kinds), []
        bounds, count = self.box()
        if kind == "data":
            listed = self.data(self.pick(*names), self.values(count), defaults=0.2)
            return f"BOX\n{' '.join(bounds)} /\n{listed}\nENDBOX"
        for _ in range(self.random.integers(1, 4)):
            first, second = self.pick(*names), f"{self.values(1)[0]}"
            if kind.startswith("COPY"):
                first, second = self.random.permutation(ROCK[:3])[:2]
            if kind.endswith("REG"):
                where = f"{self.pick('1', '2')} {self.pick('', 'M', 'F')}"
            else:
                axes = np.reshape(self.box()[0], (3, 2))
                where = self.pick("", " ".join(self.pick("2*", *[" ".join(a)] * 3) for a in axes))
            records.append(f"{self.pick(first, repr(str(first)))} {second} {where} /\n")
        listed = f"{kind}\n{''.join(records)}/"
        return self.pick(listed, f"BOX\n{' '.join(bounds)} /\n{listed}\nENDBOX")

    def wrapped(self, text: str) -> str:
        way = self.pick("plain", "plain", "plain", "SKIP", "SKIP100", "SKIP300", "INCLUDE")
        if way == "INCLUDE":
            name = f"{self.random.integers(10**9)}.inc"
            (self.folder / name).write_text(text + "\n")
            return f"INCLUDE\n'{name}' /"
        return text if way == "plain" else f"{way}\n{text}\nENDSKIP"

    def inactive(self) -> Iterator[str]:
        flags = self.random.choice([0, 1, 1, 1, 2, 3], size=self.size)
        if self.random.random() < 0.8:  # OPM copies no values down from an inactive cell
            flags[: self.layer] = 1
        yield self.pick("", self.data("ACTNUM", flags))
        for name in ("ACTNUM", "PORO", "NTG"):
            if self.random.random() < 0.2:
                yield f"EQUALS\n{name} 0 {' '.join(self.box()[0])} /\n/"

    def text(self, multipliers: bool) -> str:
        lines = ["RUNSPEC", "DIMENS", "{} {} {} /".format(*self.cells), "WATER"]
        lines += [self.pick("METRIC", "FIELD", "LAB"), self.pick("", "GRIDOPTS\nYES 2 /"), "GRID"]
        lines += [*self.geometry(), *self.rock()]
        lines += [self.wrapped(self.operation(ROCK)) for _ in range(8)]
        lines += self.inactive()
        if multipliers:
            lines += [f"{name}\n{self.size}*0.5 /" for name in MULTIPLIERS]
            for section in ("", "EDIT"):
                lines += [section, *(self.operation(MULTIPLIERS) for _ in range(3))]
        return "\n".join([*lines, "PROPS\n"])


@cache
def opm_parser() -> Any:
    return pytest.importorskip("opm.io.parser").Parser()


def compare(seed: int, folder: Path, load_deck: Callable[..., Case]) -> int:
    """The number of active cells, in which everything is equal; 0 if OPM refuses the deck."""
    states = pytest.importorskip("opm.io.ecl_state")
    path, multipliers = folder / "R.DATA", seed % 2 == 1
    writer = DeckWriter(seed, folder)
    # The cells' own numbers, as a region array, show which of them OPM keeps.
    numbers = " ".join(map(str, range(1, writer.size + 1)))
    path.write_text(f"{writer.text(multipliers)}REGIONS\nFIPNUM\n{numbers} /\n")
    try:
        state = states.EclipseState(opm_parser().parse(str(path)))
        theirs = state.field_props()
        kept = theirs.get_int_array("FIPNUM") - 1
        arrays = {name: theirs.get_double_array(name) for name in ROCK + MULTIPLIERS * multipliers}
    except (RuntimeError, ValueError):  # some cells are left without a value
        return 0
    if not len(kept):
        return 0
    for name, expected in arrays.items():
        ours = read_field(path, name).ravel("F")[kept] * (MILLIDARCY if "PERM" in name else 1)
        np.testing.assert_allclose(ours, expected, 1e-6, err_msg=f"{seed} {name}")
    model = load_deck(path, f"grid.ignore={MULTIPLIERS}").model
    active = np.broadcast_to(model.rock.active, model.grid.cells).ravel("F")
    np.testing.assert_array_equal(np.flatnonzero(active), kept, str(seed))
    volumes = np.einsum("i,j,k->ijk", *model.grid.spacing) * model.rock.porosity
    np.testing.assert_allclose(volumes.ravel("F")[kept], theirs.get_double_array("PORV"), 1e-6)
    return len(kept)


def test_arrays_and_active_cells_equal_opms(tmp_path: Path, load_deck: Callable[..., Case]) -> None:
    assert sum(compare(seed, tmp_path, load_deck) > 0 for seed in range(45)) >= 20
