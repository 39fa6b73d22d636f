"""The case file as nested tables, with the `--set` overrides applied."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cem_dolfinx.case import limits
from cem_dolfinx.case.files import read_text, require_file
from cem_dolfinx.case.messages import located, quoted, warn
from cem_dolfinx.errors import InputError

_SYNTAX_HINTS = (
    (r"[\u2018\u2019\u201c\u201d]", "use straight quotes"),
    (r'"[^"]*\\', "write / in place of \\ in a path"),
    (r"=\s*[-+]?\d+,\d+\s*(#|$)", "use a decimal point"),
    (r"=\s*[-+.\d][-+.\deE]*\s+[^\s#,}]", 'a quantity goes in quotes, as in "20 m"'),
)


def read_document(path: Path, overrides: Sequence[str]) -> dict[str, Any]:
    if require_file(path) > limits.MAX_CASE_FILE_BYTES:
        raise InputError(f"{path} is too large for a case file; fields go in files of their own")
    content, code_page_guessed = read_text(path)
    with located(path):
        document = _parse(content)
    if code_page_guessed and not repr(document).isascii():
        warn(f"{path} is not UTF-8; its names and paths were read as Windows-1252")
    return overridden(document, overrides)


def overridden(document: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    for override in overrides:
        with located(f"--set {quoted(override)}"):
            _apply(override, document)
    return document


def _parse(content: str) -> dict[str, Any]:
    # Text pasted from a web page has no-break spaces where TOML allows only plain ones.
    content = re.sub(
        r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f]""", lambda match: match[1] or " ", content
    )
    try:
        return tomllib.loads(content)
    except RecursionError:
        raise InputError("not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}{_explain(str(error), content)}") from None


def _explain(message: str, content: str) -> str:
    """The line that a syntax error points at, and its likely cause."""
    position = re.search(r"at line (\d+)", message)
    line = content.rstrip().split("\n")[-1]
    if position:
        line = content.split("\n")[int(position[1]) - 1]
    line = line.strip()[:200]
    hints = [hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)]
    return "; ".join([f": {quoted(line)}", *hints[:1]])


def _apply(override: str, document: dict[str, Any]) -> None:
    key, equals, text = override.partition("=")
    parts = [part.strip() for part in re.sub(r"\[(\d+)\]", r".\1", key).split(".")]
    if not equals or not all(parts):
        raise InputError("expected KEY=VALUE, as in multiscale.layers=3")
    container: Any = document
    for depth, part in enumerate(parts):
        slot = _slot(container, part, ".".join(parts[:depth]))
        if depth == len(parts) - 1:
            container[slot] = _parse_value(text.strip())
        else:
            if isinstance(container, dict):
                container.setdefault(slot, [] if parts[depth + 1].isdecimal() else {})
            container = container[slot]


def _slot(container: object, part: str, parent: str) -> str | int:
    """The key or position that `part` names. The position just past a list's end extends it."""
    if isinstance(container, dict):
        return part
    if not isinstance(container, list):
        raise InputError(f"{parent} is a single value, so it has no {part!r}; set all of {parent}")
    if not re.fullmatch(r"\d{1,9}", part) or int(part) > len(container):
        raise InputError(
            f"{parent} is a list of {len(container)}; name an entry by its number, as in {parent}.0"
        )
    if int(part) == len(container):
        container.append({})
    return int(part)


def _parse_value(text: str) -> Any:
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if text.startswith(("[", "{", '"', "'")):
            raise InputError("not a TOML value; strings in a list or table need quotes") from None
        return text
    return value
