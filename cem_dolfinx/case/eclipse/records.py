"""The arrays of Eclipse's binary files, such as an EGRID, and of their formatted twins."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import resfo
from numpy.typing import NDArray

from cem_dolfinx.case import limits
from cem_dolfinx.case.files import reporting_os_errors, require_file
from cem_dolfinx.errors import InputError

_TYPE = rb"(INTE|REAL|DOUB|CHAR|LOGI|MESS|C\d{3})"
_HEADER = re.compile(rb"\0\0\0\x10.{12}%s|\s*'.{8}'\s+\d+\s+'%s'" % (_TYPE, _TYPE), re.DOTALL)
_GRID_ARRAYS = ("GRIDHEAD", "GRIDUNIT", "MAPUNITS", "MAPAXES", "COORD", "ZCORN", "ACTNUM")
_POROSITY_MODEL, _RADIAL = 5, 26  # items of FILEHEAD and of GRIDHEAD


def holds_records(path: Path) -> bool:
    require_file(path)
    with reporting_os_errors(path), path.open("rb") as stream:
        return bool(_HEADER.match(stream.read(80)))


def read_records(path: Path) -> list[tuple[str, NDArray[Any]]]:
    """Each array with its name. Of an EGRID, only those that describe the cells.

    What an EGRID's headers say in place of a keyword comes as that keyword, with no values.
    """
    if not holds_records(path):
        raise InputError(f"{path} is damaged, or is not one of Eclipse's binary files")
    limits.require_memory(4 * require_file(path), f"reading {path}")
    try:
        records = [(name.strip(), np.asarray(values)) for name, values in resfo.read(path)]
    except Exception as error:  # on a damaged file, the library raises all kinds of errors
        raise InputError(f"{path} is damaged or cut short ({error})") from error
    found = [name for name, _ in records]
    if "FILEHEAD" not in found and "GRIDHEAD" not in found:
        if "INTEHEAD" in found or "SEQHDR" in found or "COORDS" in found:
            raise InputError(f"{path} holds a simulator's results; give its deck or its EGRID")
        return records
    for name in ("GRIDHEAD", "COORD", "ZCORN", "ENDGRID"):
        if name not in found:
            raise InputError(f"{path} is damaged or cut short: it has no {name}")
    if "LGR" in found:
        raise InputError(f"{path} has local refinements, which are not supported")
    header = records[found.index("GRIDHEAD")][1]
    if header.dtype.kind != "i" or header.size < 4 or header[0] != 1 or header[1:4].min() < 1:
        raise InputError(f"{path} is damaged, or its grid is not a corner-point grid")
    arrays = {name: records[found.index(name)][1] for name in _GRID_ARRAYS if name in found}
    kind = records[found.index("FILEHEAD")][1] if "FILEHEAD" in found else header[:0]
    in_fractures = (arrays.get("ACTNUM", header[:0]) > 1).any()
    if in_fractures or kind[_POROSITY_MODEL : _POROSITY_MODEL + 1].any():
        arrays["DUALPORO"] = np.zeros(0)
    if header[_RADIAL : _RADIAL + 1].any():
        arrays["RADIAL"] = np.zeros(0)
    return list(arrays.items())
