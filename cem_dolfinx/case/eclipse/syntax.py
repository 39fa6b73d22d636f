"""Split a deck and the files that it includes into keywords and their records."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cem_dolfinx.case import limits
from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.files import find_file, read_text, require_file
from cem_dolfinx.case.messages import located, quoted
from cem_dolfinx.case.numerals import split_repeat
from cem_dolfinx.errors import InputError

_KEYWORD = re.compile(r"([A-Za-z][\w+-]*)(.*)")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BEFORE_COMMENT = re.compile(rf"(?:{_QUOTED}|[^-]|-(?!-))*+")
_BEFORE_SLASH = re.compile(rf"(?:{_QUOTED}|[^/])*+")
_ITEM = re.compile(rf"{_QUOTED}|[^\s,]+")
_LOCAL_GRID_ENDS = ("ENDFIN", "EDIT", "PROPS")
_BLOCK_ENDS = {  # what stands between these does not describe the main grid
    "SKIP": ("ENDSKIP",),
    "CARFIN": _LOCAL_GRID_ENDS,
    "RADFIN": _LOCAL_GRID_ENDS,
    "REFINE": _LOCAL_GRID_ENDS,
}
_KNOWN = keywords.NO_DATA | keywords.ONE_RECORD | keywords.MANY_RECORDS | {"INCLUDE", "TITLE"}
_MAX_ITEMS = 100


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
            repeats, value = (1, word) if word[0] in "'\"" else split_repeat(word)
            items += [value.strip("'\"").strip() or None] * min(repeats, _MAX_ITEMS)
            if len(items) >= count:
                break
        return (items + [None] * count)[:count]


@dataclass(frozen=True)
class Statement:
    keyword: str
    place: str
    records: list[Record] = field(default_factory=list)


def read_statements(path: Path) -> Iterator[Statement]:
    """The keywords before the PROPS section, with those of included files in their places."""
    for statement in _Includer(path).read(path, ()):
        if statement.keyword in keywords.LATER_SECTIONS:
            return
        yield statement


class _Includer:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._aliases: dict[str, str] = {}
        self._files = 0
        self._bytes = 0

    def read(self, path: Path, parents: tuple[Path, ...]) -> Iterator[Statement]:
        chain = (*parents, path.resolve())
        for statement in _Scanner(path).statements():
            if statement.keyword == "INCLUDE":
                with located(f"{statement.place}: INCLUDE"):
                    included = self._resolve(statement.records[0].lines[0].text, chain)
                yield from self.read(included, chain)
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

    def statements(self) -> Iterator[Statement]:
        while self._pending:
            line = self._pending.pop()
            place = f"{self._path}: line {line.number}"
            if line.text[0] in "/#=":  # a spare slash, a comment from a script, or a ruler
                continue
            match = _KEYWORD.fullmatch(line.text)
            if match is None:
                raise InputError(f"{place}: expected a keyword, got {quoted(line.text)}")
            keyword, rest = match[1].upper(), Line(line.number, match[2].strip())
            if keyword == "ENDINC":
                return
            with located(f"{place}: {keyword}"):
                records = self._records_of(keyword, rest)
            if keyword not in ("TITLE", "SKIP"):
                yield Statement(keyword, place, records)

    def _records_of(self, keyword: str, rest: Line) -> list[Record]:
        if keyword in keywords.NO_DATA:
            return []
        if keyword in _BLOCK_ENDS:
            ends = _BLOCK_ENDS[keyword]
            while self._pending and self._pending[-1].text.split()[0].upper() not in ends:
                self._pending.pop()
            return []
        if rest.text:
            self._pending.append(rest)
        if keyword == "TITLE":
            if self._pending and self._pending[-1].text.upper() not in _KNOWN:
                self._pending.pop()
            return []
        if keyword == "INCLUDE":
            return [self._file_name()]
        if keyword in keywords.ONE_RECORD:
            return [self._record(names_keywords=keyword.startswith(("RPT", "FILEUNIT")))]
        if keyword in keywords.MANY_RECORDS:
            return self._records_until_empty()
        return self._unknown_data(rest)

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

    def _unknown_data(self, rest: Line) -> list[Record]:
        """Whatever stands before the next keyword. One closed record may be a cell array."""
        lines = [self._pending.pop()] if rest.text else []
        while self._pending and not _is_keyword(self._pending[-1].text):
            lines.append(self._pending.pop())
        for count, line in enumerate(lines):
            if "/" in line.text:
                last = Line(line.number, line.text.partition("/")[0])
                return [Record(self._path, [*lines[:count], last])]
        return []


def _is_keyword(text: str) -> bool:
    match = _KEYWORD.fullmatch(text)
    return match is not None and (not match[2] or match[1].upper() in _KNOWN)


def _without_comment(text: str) -> str:
    return (_prefix(_BEFORE_COMMENT, text) if "--" in text else text).strip()


def _prefix(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.match(text)
    return match[0] if match else text
