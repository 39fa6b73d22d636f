"""A deck's files as text, to be written again with some keywords added or replaced."""

import re
import shutil
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cem_dolfinx.case import limits, schema
from cem_dolfinx.case.document import overridden
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.edits import DATA, Edit
from cem_dolfinx.case.eclipse.syntax import Statement, read_statements
from cem_dolfinx.case.files import read_text
from cem_dolfinx.errors import CemWarning
from cem_dolfinx.output.files import replacing
from cem_dolfinx.output.folder import INCLUDED


def reread_deck(path: Path, overrides: Sequence[str]) -> Deck:
    """A whole deck that has been loaded before, and has given its warnings then."""
    ignored = schema.validate(overridden({}, overrides), schema.DeckOverrides).grid.ignore
    with warnings.catch_warnings(action="ignore", category=CemWarning):
        return Deck(path, whole=True, ignored=ignored)


def time_steps(statement: Statement) -> list[str]:
    """Each report step of a TSTEP or DATES, as a keyword of its own."""
    if statement.keyword == "DATES":
        dates = (" ".join(line.text for line in record.lines) for record in statement.records)
        return [f"DATES\n {date.strip()} /\n/" for date in dates]
    return [
        f"TSTEP\n {size!r} /"
        for record in (statement.records if statement.keyword == "TSTEP" else ())
        for size in Edit(DATA, "TSTEP", record.place, data=record).values(limits.MAX_STEPS).tolist()
    ]


@dataclass
class _Copy:
    """A file that is included twice has two copies, since their edits may differ."""

    source: Path
    name: str
    lines: list[str] | None  # None for a binary file
    above: dict[int, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Passage:
    """A statement, and the lines of its file that it fills."""

    statement: Statement
    _copy: _Copy
    _lines: range

    def precede(self, text: str) -> None:
        self._copy.above.setdefault(self._lines.start, []).append(text)

    def follow(self, text: str) -> None:
        self._copy.above.setdefault(self._lines.stop, []).insert(0, text)

    def replace(self, text: str) -> None:
        assert self._copy.lines is not None
        self._copy.lines[self._lines.start : self._lines.stop] = [text] + [""] * (
            len(self._lines) - 1
        )


class DeckText:
    def __init__(self, path: Path, name: str, *, whole: bool) -> None:
        """`name` is that of the new main file."""
        self._copies = [_Copy(path, name, read_text(path).content.split("\n"))]
        self.passages: list[Passage] = []
        opened = self._copies[:]
        for statement in read_statements(path, whole=whole, includes=True):
            source, _, line = statement.place.rpartition(": line ")
            while str(opened[-1].source) != source:
                opened.pop()
            passage = Passage(statement, opened[-1], _extent(statement, opened[-1], int(line) - 1))
            self.passages.append(passage)
            if (file := statement.file) is not None:
                plain = re.sub(r"[^\w.-]", "_", file.name, flags=re.ASCII)[-60:]
                copy = _Copy(file, f"{INCLUDED}/{len(self._copies)}_{plain}", None)
                self._copies.append(copy)
                items = " ".join(item or "1*" for item in _further_items(passage))
                passage.replace(f"{statement.keyword}\n '{copy.name}' {items}/")
                if statement.keyword == "INCLUDE":
                    copy.lines = read_text(file).content.split("\n")
                    opened.append(copy)

    def of(self, *keywords: str) -> list[Passage]:
        return [each for each in self.passages if each.statement.keyword in keywords]

    def write(self, folder: Path) -> None:
        """The main file comes last, so that it is never there without the others."""
        for copy in reversed(self._copies):
            (path := folder / copy.name).parent.mkdir(exist_ok=True)
            if copy.lines is None:
                shutil.copyfile(copy.source, path)
                continue
            with replacing(path) as file:
                for number, line in enumerate([*copy.lines, ""]):
                    file.write("\n".join([*copy.above.get(number, ()), line, ""]).encode())


def _further_items(passage: Passage) -> list[str]:
    """IMPORT and GDFILE must say if their file is formatted."""
    statement = passage.statement
    if statement.keyword == "INCLUDE" or statement.file is None:
        return []
    with statement.file.open("rb") as file:
        return [] if file.read(1) == b"\0" else ["'FORMATTED' "]


def _extent(statement: Statement, copy: _Copy, first: int) -> range:
    """From the keyword to its last record, and to a lone slash after that."""
    assert copy.lines is not None
    stop = statement.records[-1].lines[-1].number if statement.records else first + 1
    for number in range(stop, len(copy.lines)):
        if text := copy.lines[number].partition("--")[0].strip():
            return range(first, number + 1 if text[0] == "/" else stop)
    return range(first, stop)
