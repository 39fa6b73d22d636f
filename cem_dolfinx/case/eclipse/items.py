"""What the items of a record may be, so that a slip of the pen is not read as something else."""

import re

from cem_dolfinx.case.eclipse.syntax import Record, Statement, is_name
from cem_dolfinx.case.messages import located, quoted
from cem_dolfinx.case.numerals import parse_number, split_repeat
from cem_dolfinx.errors import InputError

# A letter for each item that Eclipse or OPM Flow takes: n for a number, w for any word.
_LAYOUTS = {
    "DIMENS BPR DENSITY": "nnn",
    "SPECGRID": "nnnnw",
    "BOX MAPAXES ROCK": "nnnnnn",
    "GRIDUNIT GRUPTREE COMPORD WHISTCTL": "ww",
    "GRIDOPTS MULTFLT": "wnn",
    "MAPUNITS FILEUNIT": "w",
    "PINCH": "nwnww",
    "MINPV MINPORV": "n",
    "EQUALS ADD MULTIPLY MINVALUE MAXVALUE": "wnnnnnnn",
    "COPY": "wwnnnnnn",
    "EQUALREG ADDREG MULTIREG": "wnnw",
    "COPYREG": "wwnw",
    "FAULTS": "wnnnnnnw",
    "MULTREGT": "nnnwww",
    "MULTREGP": "nnw",
    "NNC": "nnnnnnnnnnnwwnnnn",
    "EDITNNC EDITNNCR": "nnnnnnnnnnnwwn",
    "BCCON": "nnnnnnnw",
    "BCPROP": "nwwnnnwnnnnnnnnn",
    "AQUANCON": "nnnnnnnwnnw",
    "AQUFETP": "nnnnnnnnn",
    "AQUCT": "nnnnnnnnnnnnn",
    "SOURCE": "nnnwnnn",
    "PVTW": "nnnnn",
    "EQUIL": "nnnnnnnnnnnnn",
    "START DATES": "nwnw",
    "WELSPECS": "wwnnnwnwwwnwnwwwn",
    "COMPDAT": "wnnnnwnnnnnnwn",
    "COMPLUMP": "wnnnnn",
    "WCONPROD": "wwwnnnnnnnnnnnnnnnnn",
    "WCONINJE": "wwwwnnnnnnnnnnn",
    "WCONHIST": "wwwnnnnnnnnn",
    "WCONINJH": "wwwnnnnnnnnw",
    "WELOPEN": "wwnnnnn",
    "WELTARG": "wwn",
    "NEXTSTEP NEXT": "nw",
    "WTEST": "wnwnn",
    "WECON": "wnnnnnwwwwnwnnnn",
    "WEFAC GEFAC": "wnw",
    "WPIMULT": "wnnnnnn",
    "WDFAC WPAVEDEP": "wn",
    "WPAVE": "nnww",
    "WWPAVE": "wnnww",
    "WGRUPCON": "wwnwn",
    "GCONPROD": "wwnnnnwwnwwwwnnnnnnnw",
    "GCONINJE": "wwwnnnnwnwwwn",
}
_LAYOUT = {name: layout for names, layout in _LAYOUTS.items() for name in names.split()}
_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
# Commas may also stand between items, so only what reads as one number is taken for one.
_NUMBER_WITH_COMMA = re.compile(
    r"(\d*\*)?[-+]?(\d+,\d+|\d{1,3}(,\d{3})+(\.\d*)?|\d{1,3}(\.\d{3})+,\d+)([EeDd][-+]?\d+)?"
)


def check_items(statement: Statement) -> None:
    """Refuse a record that is not closed, or that has items which its keyword does not take."""
    if statement.unclosed is not None:
        raise InputError(f"{statement.unclosed.place}: {statement.keyword}: no / closes its data")
    if layout := _LAYOUT.get(statement.keyword):
        for record in statement.records:
            _check_record(statement.keyword, record, layout)


def _check_record(keyword: str, record: Record, layout: str) -> None:
    count = 0
    for line in record.lines:
        hint = ""
        if line is not record.lines[0]:
            hint = f"; is a / missing from the record that starts on line {record.lines[0].number}?"
        with located(f"{record.path}: line {line.number}: {keyword}"):
            for word in _QUOTED.sub(lambda name: re.sub(r"[\s,]", "_", name[0]), line.text).split():
                if _NUMBER_WITH_COMMA.fullmatch(word.strip(",")):
                    raise InputError(
                        f"item {count + 1}: {quoted(word)} has a comma; write a number with a "
                        "decimal point and no other separator, and spaces between numbers"
                    )
                for part in filter(None, word.split(",")):
                    repeats, value = (1, part) if is_name(part) else split_repeat(part)
                    kinds, count = layout[count : count + repeats], count + repeats
                    if value.strip("'\"_"):
                        _check_item(value, count, kinds, len(layout), hint)


def _check_item(value: str, number: int, kinds: str, most: int, hint: str) -> None:
    if number > most:
        raise InputError(f"{quoted(value)} is item {number}, and it takes only {most}{hint}")
    if "n" in kinds:
        try:
            parse_number(value.strip("'\"_"))
        except InputError as error:
            raise InputError(f"item {number}: {error}{hint}") from None
