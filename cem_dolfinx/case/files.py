"""Find files and decode text, whichever system and editor they come from."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cem_dolfinx.case import limits
from cem_dolfinx.errors import InputError
from cem_dolfinx.names import as_path, as_text

_BYTE_ORDER_MARKS = (  # UTF-32 first: its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\ufeff\u200b\x1a"  # stray byte-order mark, zero-width space, DOS end of file


class Text(NamedTuple):
    content: str  # every line ends in "\n"
    code_page_guessed: bool


@contextmanager
def reporting_os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


def require_file(path: Path) -> int:
    """The size of a regular file. Pipes and devices are refused, since they may never end."""
    if not os.path.isfile(path):
        reason = "it is not a regular file" if os.path.exists(path) else "there is no such file"
        raise InputError(f"cannot read {path}: {reason}")
    return path.stat().st_size


def find_file(name: str, *folders: Path) -> Path:
    """Resolve a path written in a file, also one written on Windows or macOS."""
    if any(unicodedata.category(character) == "Cc" for character in name):
        raise InputError(f"the path {name!r} holds a control character; write / in place of \\")
    portable = as_path(name.replace("\\", "/"))
    for folder in folders:
        for candidate in (folder / as_path(name), _match_loosely(folder, portable)):
            if os.path.exists(candidate):
                return candidate
    return folders[0] / portable


def _match_loosely(folder: Path, relative: Path) -> Path:
    """Follow a path without regard to case or to how accents are composed, where unambiguous."""
    for part in relative.parts:
        matches = []
        if not os.path.exists(folder / part) and os.access(folder, os.R_OK) and folder.is_dir():
            matches = [entry for entry in os.listdir(folder) if _fold(entry) == _fold(part)]
        folder /= matches[0] if len(matches) == 1 else part
    return folder


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", as_text(name)).casefold()


def read_text(path: Path) -> Text:
    limits.require_memory(require_file(path) * limits.BYTES_PER_CHARACTER, f"reading {path}")
    with reporting_os_errors(path):
        data = path.read_bytes()
    content, guessed = _decode(data, path)
    if "\0" in content:
        raise InputError(f"{path} is not a text file, nor in a binary format that can be read")
    for character in _INVISIBLE:
        content = content.replace(character, "")
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if content.startswith("```"):  # copied from a web page, with its code fence
        content = re.sub(r"^```.*", "", content, flags=re.MULTILINE)
    return Text(content, guessed)


def _decode(data: bytes, path: Path) -> Text:
    if encoding := _wide_encoding(data):
        try:
            return Text(data.decode(encoding), False)
        except UnicodeDecodeError:
            raise InputError(f"{path} starts as {encoding.upper()} text but is damaged") from None
    try:
        return Text(data.decode("utf-8"), False)
    except UnicodeDecodeError:
        return Text(data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[:1000:2], data[1:1000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * letters.count(0) < len(letters):
            return encoding
    return None
