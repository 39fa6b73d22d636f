"""What is known about the keywords that can stand before a deck's PROPS section."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


LENGTH_UNITS = {"METRIC": "m", "FIELD": "ft", "LAB": "cm", "PVT-M": "m"}
GRID_UNITS = {"METRES": "m", "METERS": "m", "FEET": "ft", "CM": "cm"}

LATER_SECTIONS = _names("PROPS REGIONS SOLUTION SUMMARY SCHEDULE END")

ROCK = _names("PERMX PERMY PERMZ PORO NTG ACTNUM")
GEOMETRY = _names("DX DY DZ TOPS")  # may be given for the top layers only
AXIS_WIDTHS = _names("DXV DYV DZV")
MULTIPLIERS = _names("MULTX MULTY MULTZ MULTX- MULTY- MULTZ- MULTPV")
ONE_BY_DEFAULT = MULTIPLIERS | {"ACTNUM", "NTG"}
# Labels of cells, which matter only through keywords that are themselves reported.
REGIONS = _names("FLUXNUM MULTNUM OPERNUM PINCHNUM FIPNUM SATNUM PVTNUM EQLNUM ROCKNUM IMBNUM")

OPERATIONS = _names("EQUALS COPY ADD MULTIPLY MINVALUE MAXVALUE")
# Operations that are not carried out, with the position of the array that each record changes.
OTHER_OPERATIONS = {
    "ADDREG": 0,
    "COPYBOX": 0,
    "COPYREG": 1,
    "EQUALREG": 0,
    "MULTIREG": 0,
    "OPERATE": 0,
    "OPERATER": 0,
}

# Keywords that change neither the grid nor the rock.
_HARMLESS_FLAGS = _names("ECHO NOECHO INIT NEWTRAN OLDTRAN NONNC NOGGF NOWARN WARN ENDFIN ENDSKIP")
_HARMLESS_RECORDS = _names(
    "GRIDFILE MAPAXES MAPUNITS GDORIENT RPTGRID RPTGRIDL RPTINIT MESSAGES COORDSYS FILEUNIT"
)
HARMLESS = _HARMLESS_FLAGS | _HARMLESS_RECORDS

# How much data follows a keyword: none, one record, or records up to an empty one.
NO_DATA = _HARMLESS_FLAGS | LATER_SECTIONS | {"RUNSPEC", "GRID", "EDIT", "ENDBOX", *LENGTH_UNITS}
ONE_RECORD = (
    _names("DIMENS SPECGRID BOX GRIDUNIT COORD ZCORN")
    | (_HARMLESS_RECORDS - {"COORDSYS"})
    | ROCK
    | GEOMETRY
    | AXIS_WIDTHS
    | MULTIPLIERS
    | REGIONS
)
MANY_RECORDS = OPERATIONS | {"PATHS", "FAULTS", "MULTFLT", *OTHER_OPERATIONS}

# RUNSPEC mostly sizes tables and picks phases. These change the grid.
UNSUPPORTED_IN_RUNSPEC = _names("RADIAL SPIDER DUALPORO DUALPERM")

_MEANINGS = {
    "corner-point geometry": "COORD ZCORN GDFILE ADDZCORN",
    "a dipping or uneven top": "TOPS DEPTH DEPTHZ MIDS",
    "faults": "FAULTS MULTFLT THPRESFT",
    "multipliers": " ".join(MULTIPLIERS) + " MULTREGT MULTREGP",
    "transmissibilities or pore volumes": "TRANX TRANY TRANZ PORV",
    "connections between distant cells": "NNC EDITNNC PINCH",
    "a cut-off on pore volume": "MINPV MINPVV MINPORV",
    "local refinement": "CARFIN RADFIN REFINE",
    "a radial grid": "RADIAL SPIDER",
    "dual porosity": "DUALPORO DUALPERM",
    "an aquifer": "AQUNUM AQUCON AQUANCON",
    "binary input": "IMPORT",
}
MEANING = {name: meaning for meaning, names in _MEANINGS.items() for name in names.split()}
