"""Split a deck and the files that it includes into keywords and their records."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.files import find_file, read_text, require_file
from cem_dolfinx.case.messages import format_shape, listed, located, quoted
from cem_dolfinx.case.numerals import parse_number, split_repeat
from cem_dolfinx.errors import InputError

REQUEST = "a request"  # stands for a request of SUMMARY, whose name is the statement's record

_KEYWORD = re.compile(r"([A-Za-z][\w+-]*)(.*)")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^-]|-(?!-))*+")
_BEFORE_SLASH = re.compile(rf"(?:{_QUOTED}|[^/])*+")
_ITEM = re.compile(rf"{_QUOTED}|[^\s,]+")
_LOCAL_GRID_ENDS = ("ENDFIN", "EDIT", "PROPS")
_BLOCK_ENDS = {  # what stands between these does not describe the main grid
    "SKIP": ("ENDSKIP",),
    "SKIP100": ("ENDSKIP",),
    "CARFIN": _LOCAL_GRID_ENDS,
    "RADFIN": _LOCAL_GRID_ENDS,
    "REFINE": _LOCAL_GRID_ENDS,
    **dict.fromkeys(keywords.ACTIONS, ("ENDACTIO",)),
}
_WITH_DATA = keywords.ONE_RECORD | keywords.MANY_RECORDS | keywords.FILE_NAMES | keywords.TABLES
_KNOWN = keywords.NO_DATA | _WITH_DATA | {"TITLE", "ENDINC", *_BLOCK_ENDS}
_IN_SUMMARY = keywords.names("INCLUDE ENDINC SKIP SKIP100 BPR SCHEDULE END")
_WITHOUT_A_LIST = keywords.names("RUNSUM RPTONLY RPTONLYO GMWSET WARN")
_REMARK = re.compile(r"\s+(=|\(?[A-Z]?[a-z])[^/']*")
_NUMBERS = re.compile(r"(?:[-+.\d*][-+.\d*EeDd]*|[\s,]+)*+")
_KEYWORD_LENGTH = 8


class Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True)
class Record:
    """The lines of data up to a slash."""

    path: Path
    lines: list[Line]

    @property
    def place(self) -> str:
        return f"{self.path}: line {self.lines[0].number}"

    def items(self, count: int) -> list[str | None]:
        """The first `count` items, unquoted. Those left to their defaults are `None`."""
        items: list[str | None] = []
        for word in _ITEM.findall(" ".join(line.text for line in self.lines)):
            repeats, value = (1, word) if is_name(word) else split_repeat(word)
            items += [value.strip("'\"").strip() or None] * min(repeats, count)
            if len(items) >= count:
                break
        return (items + [None] * count)[:count]

    def numbers(self, count: int, start: int = 0) -> list[float | None]:
        return [None if item is None else finite_number(item) for item in self.items(count)[start:]]


def is_name(word: str) -> bool:
    """Whether a star in it belongs to a pattern, as in P*, and not to a repeat, as in 2*."""
    return word[0] in "'\"" or word[0].isalpha()


def choice(item: str | None, default: str, *others: str) -> str:
    if (word := (item or default).upper()) not in (default, *others):
        raise InputError(f"{word} is not supported here, only {listed((default, *others))}")
    return word


def finite_number(item: str) -> float:
    if not math.isfinite(value := parse_number(item)):
        raise InputError(f"{quoted(item)} is not a finite number")
    return value


def whole_number(item: str | None, least: int = 1) -> int:
    digits = (item or "").removeprefix("+")
    if not digits.isdecimal() or len(digits) > 18 or int(digits) < least:
        raise InputError(f"expected a whole number from {least} up, got {quoted(item or '')}")
    return int(digits)


def cell_index(items: list[str | None], cells: tuple[int, ...]) -> tuple[int, ...]:
    """The indices, from 0, of the cell that a deck calls I, J, K."""
    counted = tuple(whole_number(item) for item in items)
    if any(index > count for index, count in zip(counted, cells, strict=True)):
        raise InputError(f"cell {counted} is outside the grid of {format_shape(cells)} cells")
    return tuple(index - 1 for index in counted)


@dataclass(frozen=True)
class Statement:
    keyword: str
    place: str
    section: str = "GRID"  # as in a file of bare keywords
    records: list[Record] = field(default_factory=list)
    file: Path | None = None  # that IMPORT or GDFILE names
    unclosed: Record | None = None  # data after the last slash


def read_statements(
    path: Path, *, whole: bool = False, includes: bool = False
) -> Iterator[Statement]:
    """The keywords before PROPS, or all, with those of included files in their places.

    With `includes`, each INCLUDE comes too, before the keywords of its file.
    """
    for statement in _Includer(path).read(path, ()):
        if statement.keyword == "INCLUDE" and not includes:
            continue
        if statement.keyword == "END" or (
            statement.section in keywords.LATER_SECTIONS and not whole
        ):
            return
        yield statement


class _Includer:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._aliases: dict[str, str] = {}
        self._files = 0
        self._bytes = 0
        self._section = "GRID"

    def read(self, path: Path, parents: tuple[Path, ...]) -> Iterator[Statement]:
        chain = (*parents, path.resolve())
        scanner = _Scanner(path)
        while statement := scanner.next_statement(self._section):
            self._section = statement.section
            if statement.keyword in keywords.FILE_NAMES:
                with located(f"{statement.place}: {statement.keyword}"):
                    named = self._resolve(statement.records[0].lines[0].text, chain)
                yield replace(statement, file=named)
                if statement.keyword == "INCLUDE":
                    yield from self.read(named, chain)
            elif statement.keyword == "PATHS":
                for record in statement.records:
                    with located(record.place):
                        alias, folder = record.items(2)
                    self._aliases[f"${alias}"] = folder or ""
            else:
                yield statement

    def _resolve(self, name: str, chain: tuple[Path, ...]) -> Path:
        name = re.sub(r"\$\w+", lambda alias: self._aliases.get(alias[0], alias[0]), name)
        # Eclipse starts from the main deck's folder; some other programs from the including file's.
        path = find_file(name, self._root.parent, chain[-1].parent)
        self._bytes += require_file(path)
        self._files += 1
        if path.resolve() in chain:
            raise InputError(f"a loop: {' includes '.join(file.name for file in (*chain, path))}")
        if self._files > limits.MAX_INCLUDES or len(chain) > limits.MAX_INCLUDE_DEPTH:
            raise InputError(
                f"the limit is {limits.MAX_INCLUDES:,} files, {limits.MAX_INCLUDE_DEPTH} deep"
            )
        limits.require_memory(self._bytes * limits.BYTES_PER_CHARACTER, "the included files")
        return path


class _Scanner:
    """The statements of one file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        numbered = enumerate(read_text(path).content.split("\n"), start=1)
        lines = (Line(number, _without_comment(text)) for number, text in numbered)
        self._pending = [line for line in lines if line.text][::-1]  # the next line is last
        self._unclosed: Record | None = None

    def next_statement(self, section: str) -> Statement | None:
        while self._pending:
            line = self._pending.pop()
            place = f"{self._path}: line {line.number}"
            match = _KEYWORD.fullmatch(line.text)
            if section == "SUMMARY" and not (match and match[1].upper() in _IN_SUMMARY):
                if match and self._is_request(match[1].upper(), match[2].strip()):
                    name = Line(line.number, match[1].upper())
                    return Statement(REQUEST, place, section, [Record(self._path, [name])])
                continue
            if line.text[0] in "/#=":  # a spare slash, a comment from a script, or a ruler
                continue
            if match is None:
                raise InputError(f"{place}: expected a keyword, got {quoted(line.text)}")
            keyword, rest = match[1].upper(), Line(line.number, match[2].strip())
            if keyword[:_KEYWORD_LENGTH] in _KNOWN:  # simulators read no further
                keyword = keyword[:_KEYWORD_LENGTH]
            if keyword == "ENDINC":
                break
            with located(f"{place}: {keyword}"):
                records = self._records_of(keyword, rest)
            unclosed, self._unclosed = self._unclosed, None
            if keyword not in ("TITLE", "SKIP", "SKIP100"):
                section = keyword if keyword in keywords.SECTIONS else section
                return Statement(keyword, place, section, records, unclosed=unclosed)
        return None

    def _is_request(self, word: str, rest: str) -> bool:
        """Whether a line of SUMMARY asks for vectors. Passes over their list of names."""
        if rest:
            return word[0] in "WGR" and rest[0] in "/'"
        if word[0] in "WGR" and word not in _WITHOUT_A_LIST:
            following = (line.text for line in reversed(self._pending))
            end = next((text for text in following if "/" in text or text.upper() in _KNOWN), "")
            while "/" in end and "/" not in self._pending.pop().text:
                pass
        return word not in _KNOWN and not word.startswith("RPT")

    def _records_of(self, keyword: str, rest: Line) -> list[Record]:
        if keyword in keywords.NO_DATA:
            return []
        if keyword in _BLOCK_ENDS:
            ends = _BLOCK_ENDS[keyword]
            while self._pending and self._pending[-1].text.split()[0].upper()[:8] not in ends:
                self._pending.pop()
            if keyword in keywords.ACTIONS and not self._pending:
                raise InputError("no ENDACTIO closes it")
            return []
        if keyword == "TITLE":
            if self._pending and self._pending[-1].text.upper() not in _KNOWN:
                self._pending.pop()
            return []
        if self._is_data(keyword, rest.text):
            self._pending.append(rest)
        if keyword in keywords.FILE_NAMES:
            return [self._file_name()]
        if keyword in keywords.ONE_RECORD:
            return [self._record(names_keywords=keyword.startswith(("RPT", "FILEUNIT")))]
        if keyword in keywords.MANY_RECORDS:
            return self._records_until_empty()
        return self._records_until_keyword()

    def _is_data(self, keyword: str, text: str) -> bool:
        """Whether the text after a keyword is its data, as some programs write, or a remark.

        Simulators take it for a remark, so it is one wherever the next line has data for it.
        """
        data = _prefix(_BEFORE_SLASH, text)
        following = self._pending[-1].text if self._pending else "END"
        if keyword in keywords.FILE_NAMES:
            return bool(text) and (following[0] == "/" or _is_keyword(following))
        if data == text:
            return bool(text and _NUMBERS.fullmatch(text))
        if keyword in keywords.MANY_RECORDS:
            return bool(re.search(r"(^|[\s\d'])/$", text))
        return following[0] in "/#=" or _is_keyword(following)

    def _record(self, *, names_keywords: bool = False) -> Record:
        lines: list[Line] = []
        while self._pending:
            line = self._pending.pop()
            if "/" in line.text and (data := _prefix(_BEFORE_SLASH, line.text)) != line.text:
                return Record(self._path, [*lines, Line(line.number, data.strip())])
            if line.text[0].isalpha() and line.text.upper() in _KNOWN and not names_keywords:
                raise InputError(f"no / closes its data before line {line.number}")
            lines.append(line)
        raise InputError("no / closes its data; the file may be cut short")

    def _records_until_empty(self) -> list[Record]:
        records = []
        while (record := self._record()).lines[0].text:
            records.append(record)
        return records

    def _file_name(self) -> Record:
        """A path, whose own slashes do not close the record."""
        if not self._pending:
            raise InputError("the file name is missing")
        number, text = self._pending.pop()
        word = re.match(rf"{_QUOTED}|\S+", text)
        name = word[0].removesuffix("/").strip("'\"").strip() if word else text
        return Record(self._path, [Line(number, name)])

    def _records_until_keyword(self) -> list[Record]:
        """The closed records of a table, or of a keyword that is not known."""
        records = []
        lines: list[Line] = []
        while self._pending and not _is_keyword(self._pending[-1].text):
            number, text = self._pending.pop()
            if text[0] in "#=" and not lines:
                continue
            data = _prefix(_BEFORE_SLASH, text) if "/" in text else text
            lines.append(Line(number, data.strip()))
            if data != text:
                records.append(Record(self._path, lines))
                lines = []
        self._unclosed = Record(self._path, lines) if lines else None
        return records


def _is_keyword(text: str) -> bool:
    match = _KEYWORD.fullmatch(text)
    if match is None or match[1].lower() in ("nan", "inf"):
        return False
    if match[1].isupper() and _REMARK.fullmatch(match[2]):
        return True
    return not match[2] or match[1].upper() in (_WITH_DATA if "/" in match[2] else _KNOWN)


def _without_comment(text: str) -> str:
    return (_prefix(_BEFORE_COMMENT, text) if "--" in text else text).strip()


def _prefix(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.match(text)
    return match[0] if match else text
