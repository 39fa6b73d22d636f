"""What is known about a deck's keywords: how much data each takes, and whether it matters."""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


UNIT_SYSTEMS = {"METRIC": "m", "FIELD": "ft", "LAB": "cm", "PVT-M": "m"}  # with their lengths
GRID_UNITS = {"METRES": "m", "METERS": "m", "FEET": "ft", "CM": "cm"}

LATER_SECTIONS = names("PROPS REGIONS SOLUTION SUMMARY SCHEDULE")
SECTIONS = names("RUNSPEC GRID EDIT") | LATER_SECTIONS

ROCK = names("PERMX PERMY PERMZ PORO NTG ACTNUM")
FROM_THE_TOP = names("PERMX PERMY PERMZ PORO")  # cells without a value take the top layer's
ZERO_IF_DEFAULTED = names("PERMY PERMZ PORO")
GEOMETRY = names("DX DY DZ TOPS")  # may be given for the top layers only
AXIS_WIDTHS = names("DXV DYV DZV")
NOT_BY_CELL = AXIS_WIDTHS | names("COORD ZCORN DEPTHZ")
MULTIPLIERS = names("MULTX MULTY MULTZ MULTX- MULTY- MULTZ- MULTPV")
ONE_BY_DEFAULT = MULTIPLIERS | names("ACTNUM NTG MULTNUM")
# Labels of cells, which matter only through keywords that are themselves reported.
REGIONS = names(
    "FLUXNUM MULTNUM OPERNUM PINCHNUM FIPNUM SATNUM PVTNUM EQLNUM ROCKNUM IMBNUM ISOLNUM"
)
REGION_SETS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
# Properties of heat, tracer and stress models, which a case does not have.
UNUSED_ARRAYS = names(
    "THCONR THCONSF THCROCK THCOIL THCGAS THCWATER HEATCR HEATCRT DISPERC DIFFMX DIFFMY DIFFMZ "
    "YMODULE PRATIO BIOTCOEF POELCOEF THERMEXR THELCOEF"
)

CORNER_POINT = names(  # what only a grid of corners and connections can hold, besides multipliers
    "COORD ZCORN DEPTHZ FAULTS MULTFLT MULTREGT MULTREGP PORV TRANX TRANY TRANZ "
    "MINPV MINPORV MINPVV PINCH NNC EDITNNC EDITNNCR"
)

BOUNDARIES = names("BCCON AQUANCON")  # faces, on which only the later sections act
IN_A_BOX = ROCK | GEOMETRY | AXIS_WIDTHS | REGIONS | UNUSED_ARRAYS | BOUNDARIES
IN_A_GRID = IN_A_BOX | MULTIPLIERS | CORNER_POINT

OPERATIONS = names("EQUALS COPY ADD MULTIPLY MINVALUE MAXVALUE")
REGION_OPERATIONS = {
    "EQUALREG": "EQUALS",
    "COPYREG": "COPY",
    "ADDREG": "ADD",
    "MULTIREG": "MULTIPLY",
}
OTHER_OPERATIONS = names("COPYBOX OPERATE OPERATER")  # not carried out

# Keywords that change neither the grid nor the rock.
_HARMLESS_FLAGS = names(
    "ECHO NOECHO INIT NEWTRAN OLDTRAN NONNC NOGGF NOWARN WARN ENDFIN ENDSKIP ENDACTIO RPTRUNSP"
)
_HARMLESS_RECORDS = names(
    "GRIDFILE MAPAXES MAPUNITS GDORIENT RPTGRID RPTGRIDL RPTINIT MESSAGES COORDSYS FILEUNIT"
)
HARMLESS = _HARMLESS_FLAGS | _HARMLESS_RECORDS | {"SKIP300"}

# How much data follows a keyword: none, one record, or records up to an empty one.
NO_DATA = _HARMLESS_FLAGS | SECTIONS | {"END", "ENDBOX", "SKIP300", *UNIT_SYSTEMS}
ARRAYS = (
    ROCK
    | GEOMETRY
    | NOT_BY_CELL
    | MULTIPLIERS
    | REGIONS
    | UNUSED_ARRAYS
    | names("PORV TRANX TRANY TRANZ MINPVV PRESSURE SWAT SGAS")
)
ONE_RECORD = (
    ARRAYS
    | names("DIMENS SPECGRID BOX GRIDUNIT GRIDOPTS PINCH MINPV MINPORV TSTEP START")
    | names("RPTSCHED RPTRST RPTSOL RPTPROPS RPTREGS NEXTSTEP NEXT WHISTCTL")
    | (_HARMLESS_RECORDS - {"COORDSYS"})
)
MANY_RECORDS = (
    OPERATIONS
    | OTHER_OPERATIONS
    | set(REGION_OPERATIONS)
    | BOUNDARIES
    | names("PATHS FAULTS MULTFLT MULTREGT MULTREGP NNC EDITNNC EDITNNCR BPR")
    | names("WELSPECS COMPDAT WCONPROD WCONINJE WELOPEN WELTARG DATES")
    | names("WCONHIST WCONINJH GRUPTREE COMPORD WTEST WRFTPLT WTRACER")
    | names("COMPLUMP WPIMULT WLIST WEFAC GEFAC GCONPROD GCONINJE WGRUPCON WECON WDFAC")
    | names("SOURCE BCPROP")
)
TABLES = names("PVTW PVDG ROCK ROCKTAB DENSITY SWFN SGFN SGWFN GSF WSF EQUIL")  # one to a region
ACTIONS = names("ACTION ACTIONG ACTIONR ACTIONS ACTIONW ACTIONX DELAYACT")  # up to ENDACTIO
FILE_NAMES = names("INCLUDE IMPORT GDFILE")

# RUNSPEC mostly sizes tables and picks phases. These change the grid.
UNSUPPORTED_IN_RUNSPEC = names("RADIAL SPIDER DUALPORO DUALPERM")


def is_region(name: str) -> bool:
    """Besides FIPNUM, a deck may name sets of regions of its own, such as FIPZON."""
    return name in REGIONS or (name.startswith("FIP") and name not in ("FIPOWG", "FIPSEP"))


_MEANINGS = {
    "corner-point geometry": "COORD ZCORN ADDZCORN",
    "a dipping or uneven top": "TOPS DEPTH DEPTHZ MIDS",
    "faults": "FAULTS MULTFLT THPRESFT",
    "multipliers": " ".join(MULTIPLIERS) + " MULTREGT MULTREGP",
    "transmissibilities or pore volumes": "TRANX TRANY TRANZ PORV",
    "connections between distant cells": "NNC EDITNNC EDITNNCR PINCH",
    "a cut-off on pore volume": "MINPV MINPVV MINPORV",
    "local refinement": "CARFIN RADFIN REFINE",
    "a radial grid": "RADIAL SPIDER",
    "dual porosity": "DUALPORO DUALPERM",
    "an aquifer": "AQUNUM AQUCON",
}
MEANING = {name: meaning for meaning, listed in _MEANINGS.items() for name in listed.split()}
