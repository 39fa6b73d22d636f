"""A deck again, with a study's factors and rates in keywords that any simulator reads."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from cem_dolfinx.arrays import Floats
from cem_dolfinx.case import Case
from cem_dolfinx.case.eclipse.deck import IN_EDIT, Deck
from cem_dolfinx.case.eclipse.grid.multipliers import fault_factors
from cem_dolfinx.case.eclipse.units import Units
from cem_dolfinx.case.eclipse.whole.names import WellNames
from cem_dolfinx.flow import Factors, WellControl
from cem_dolfinx.study.deck_text import DeckText, reread_deck, time_steps

type Rates = Mapping[str, Mapping[int, WellControl]]
"""For each well, its new control in each step that has one. It has a rate and a role."""

_REMARK = "-- Added by cem-dolfinx"
_ON_A_LINE = 8  # some simulators read only 132 characters


def write_deck(
    path: Path, case: Case, overrides: Sequence[str], factors: Factors, rates: Rates
) -> None:
    deck, text = reread_deck(case.path, overrides), DeckText(case.path, path.name, whole=True)
    _multiply_rock(text, deck, case.model.grid.cells, factors)
    multiply_faults(text, deck, factors.faults)
    _multiply_wells(text, factors.wells)
    _set_rates(text, case, rates)
    text.write(path.parent)


def multiply_faults(text: DeckText, deck: Deck, factors: Mapping[str, float]) -> None:
    """The last MULTFLT of a section holds, and that of EDIT multiplies that of GRID."""
    given = fault_factors(deck)
    last = {each.statement.section: each for each in text.of("FAULTS", "MULTFLT")}
    for number, section in enumerate(s for s in ("GRID", "EDIT") if s in last and factors):
        values = {name: 1.0 if number else given[name] * f for name, f in factors.items()}
        last[section].follow(_listed("MULTFLT", (f"'{n}' {v:.9g}" for n, v in values.items())))


def _multiply_rock(text: DeckText, deck: Deck, cells: tuple[int, ...], factors: Factors) -> None:
    added: dict[str, list[str]] = {"GRID": [], "EDIT": []}
    if np.any(factors.permeability != 1):
        for name in filter(deck.has, ("PERMX", "PERMY", "PERMZ")):
            added["GRID"].append(
                _array(name, deck.array(name, cells) * np.asarray(factors.permeability))
            )
    if np.any(factors.pore_volume != 1):
        in_edit = deck.has("PORV") and bool(text.of("EDIT"))  # PORV there undoes GRID's MULTPV
        given = deck.edited("MULTPV" + IN_EDIT * in_edit, cells)
        added["EDIT" if in_edit else "GRID"].append(
            _array("MULTPV", given * np.asarray(factors.pore_volume))
        )
    for section, arrays in added.items():
        if arrays:
            within = [n for n, p in enumerate(text.passages) if p.statement.section == section]
            end_of_box = ["ENDBOX"] if text.of("BOX") else []
            text.passages[within[-1] + 1].precede("\n".join([_REMARK, *end_of_box, *arrays]))


def _multiply_wells(text: DeckText, factors: Mapping[str, float]) -> None:
    """COMPDAT sets an index anew, so each is followed by a WPIMULT for its cells."""
    heads: dict[str, list[str]] = {}
    names = WellNames(heads)
    for passage in text.of("WELSPECS", "WLIST", "COMPDAT") if factors else ():
        keyword = passage.statement.keyword
        lines: dict[str, None] = {}
        for record in passage.statement.records:
            name, second, third, fourth, fifth = (item or "0" for item in record.items(5))
            if keyword == "WLIST":
                names.read_list(record)
                continue
            if keyword == "WELSPECS" and not names.is_pattern(name):
                heads.setdefault(name, [third, fourth])
            for well in names.matching(name):
                given = (third, fourth) if keyword == "WELSPECS" else (second, third)
                i, j = (head if n == "0" else n for n, head in zip(given, heads[well], strict=True))
                if keyword == "WELSPECS":
                    heads[well] = [i, j]
                elif well in factors:
                    for k in range(int(fourth), int(fifth) + 1):
                        lines[f"'{well}' {factors[well]:.9g} {int(i)} {int(j)} {k}"] = None
        if lines:
            passage.follow(_listed("WPIMULT", lines))


def _set_rates(text: DeckText, case: Case, rates: Rates) -> None:
    """Before every step, since the deck's own keywords may stand between any two."""
    step = 0
    for passage in text.of("TSTEP", "DATES") if rates else ():
        parts = []
        for keyword in time_steps(passage.statement):
            controls = {name: by_step[step] for name, by_step in rates.items() if step in by_step}
            parts += [*(_control(case, name, each) for name, each in controls.items()), keyword]
            step += 1
        passage.replace("\n".join(parts))


def _control(case: Case, name: str, control: WellControl) -> str:
    assert case.deck is not None
    units, phase = Units.of(case.deck.unit_system), case.deck.phase
    rate = (
        abs(control.rate or 0) * units.time / (units.gas_volume if phase == "GAS" else units.volume)
    )
    limit = (
        "1*" if control.pressure_limit is None else f"{control.pressure_limit / units.pressure:.9g}"
    )
    if control.role == "injector":
        return _listed("WCONINJE", [f"'{name}' {phase} OPEN RATE {rate:.9g} 1* {limit}"])
    items = f"GRAT 2* {rate:.9g} 2*" if phase == "GAS" else f"WRAT 1* {rate:.9g} 3*"
    return _listed("WCONPROD", [f"'{name}' OPEN {items} {limit}"])


def _listed(keyword: str, records: Iterable[str]) -> str:
    return "\n".join([_REMARK, keyword, *(f" {record} /" for record in records), "/"])


def _array(keyword: str, values: Floats) -> str:
    words = (f"{value:.7g}" for value in np.nan_to_num(values).ravel(order="F"))
    runs = [w if (n := len(list(same))) == 1 else f"{n}*{w}" for w, same in groupby(words)]
    lines = (
        " ".join(runs[start : start + _ON_A_LINE]) for start in range(0, len(runs), _ON_A_LINE)
    )
    return "\n ".join([keyword, *lines]) + " /"
