"""The wells or groups that a name stands for: itself, a pattern, or a list of WLIST."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from cem_dolfinx.case.eclipse.syntax import Record, choice
from cem_dolfinx.case.messages import suggest
from cem_dolfinx.errors import InputError

_MOST_LISTED = 10_000


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """A name means itself, even if it looks like a pattern."""
    if pattern in names:
        return [pattern]
    return [name for name in names if fnmatchcase(name, pattern.removeprefix("\\"))]


class WellNames:
    def __init__(self, wells: Collection[str]) -> None:
        """`wells` grows as the schedule is read."""
        self._wells = wells
        self._lists: dict[str, list[str]] = {}

    @staticmethod
    def is_pattern(name: str) -> bool:
        return "*" in name or "?" in name

    def matching(self, given: str | None) -> list[str]:
        pattern = given or ""
        if _is_list(pattern):
            if not (lists := matching(pattern[1:], self._lists)):
                raise InputError(
                    f"there is no list {pattern!r} of WLIST; for a pattern, write '\\{pattern}'"
                )
            return list(dict.fromkeys(well for name in lists for well in self._lists[name]))
        if not (wells := matching(pattern, self._wells)):
            advice = suggest(pattern, self._wells) if self._wells else "WELSPECS must come first"
            raise InputError(f"there is no well {pattern!r}; {advice}")
        return wells

    def read_list(self, record: Record) -> None:
        given, action, *patterns = record.items(_MOST_LISTED)
        if given is None or action is None or not _is_list(given):
            raise InputError("it needs a name that starts with *, and NEW, ADD, DEL or MOV")
        name, action = given[1:], choice(action, "NEW", "ADD", "DEL", "MOV")
        wells = [well for pattern in patterns if pattern for well in self.matching(pattern)]
        if action == "NEW":
            self._lists[name] = []
        elif name not in self._lists:
            raise InputError(f"there is no list {given!r}; make it with NEW")
        for other in {"MOV": list(self._lists), "DEL": [name]}.get(action, []):
            self._lists[other] = [well for well in self._lists[other] if well not in wells]
        if action != "DEL":
            self._lists[name] += wells


def _is_list(name: str) -> bool:
    return name.startswith("*") and len(name) > 1
