"""Which keywords a whole deck may have outside GRID and EDIT, and its one mobile phase."""

import json
from typing import Literal

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.keywords import names
from cem_dolfinx.case.messages import listed
from cem_dolfinx.errors import InputError

type Phase = Literal["WATER", "GAS"]

_READ = names(
    "WATER GAS NOGRAV START PVTW PVDG ROCK DENSITY SWFN SGFN SGWFN GSF WSF "
    "EQUIL PRESSURE SWAT SGAS BPR "
    "WELSPECS COMPDAT WCONPROD WCONINJE WCONHIST WCONINJH WELOPEN WELTARG TSTEP DATES"
)
# Sizes of tables, reports, the other simulator's numerics, and data for what is switched off.
_WITHOUT_EFFECT = names(
    "UNIFIN UNIFOUT FMTIN FMTOUT MULTIN MULTOUT NOINSPEC NORSSPEC MONITOR NOMONITO NOSIM SAVE "
    "NSTACK NUPCOL MEMORY MESSAGE MSGFILE DEBUG PARALLEL CPR EXTRAPMS OPTIONS FULLIMP IMPLICIT "
    "IMPES CART BLACKOIL EQLOPTS SATOPTS NOHYST EHYSTR FILLEPS STONE STONE1 STONE2 NOCASC PIMTDIMS "
    "TUNING TUNINGDP TUNINGL TUNINGS TUNINGH NEXTSTEP NEXT TSCRIT WSEGITER ZIPPY2 SKIPREST "
    "GRUPTREE COMPORD COMPLUMP WPAVE WPAVEDEP WWPAVE WRFT WRFTPLT OUTSOL DRSDT DRVDT "
    "VFPPROD VFPINJ VFPCHK WTEST DATUM DATUMR FIPOWG FIPSEP LIFTOPT "
    "TRACERS TRACER WTRACER PARTTRAC RTEMP RTEMPA RTEMPVD TEMPI TEMPVD STCOND WTEMP "
    "SPECHEAT SPECROCK RS RV RSVD RVVD PBVD PDVD SOF2 SOF3 PVDO PVCDO PVTO"
)
_WITHOUT_EFFECT_STARTS = ("RPT", "FIP", "TBLK", "TVDP", "TNUM")
_OTHER_PHASES = names(
    "OIL DISGAS VAPOIL DISGASW VAPWAT SOLVENT POLYMER FOAM BRINE COMPS CO2STORE H2STORE THERMAL"
)
_WAY_FORWARD = (
    "Only water, or dry gas without mobile water, can be run from a deck. To use this one's grid "
    'and rock with a fluid of your own, write a case file with grid.deck = "{name}".'
)


def mobile_phase(deck: Deck) -> Phase:
    given = [s.keyword for s in deck.statements if s.section == "RUNSPEC"]
    phases = [keyword for keyword in given if keyword in _OTHER_PHASES | {"WATER", "GAS"}]
    if _OTHER_PHASES.intersection(phases):
        raise more_phases(deck, f"it has {listed(phases)}")
    if not phases:
        raise more_phases(deck, "it has no RUNSPEC section that says WATER or GAS")
    return "GAS" if "GAS" in phases else "WATER"


def more_phases(deck: Deck, reason: str) -> InputError:
    return InputError(f"{reason}. {_WAY_FORWARD.format(name=deck.path.name)}")


def refuse_unsupported(deck: Deck) -> None:
    """Name every keyword outside the grid's sections that may change the answer and is not read."""
    found: dict[str, str] = {}
    for statement in deck.statements:
        keyword, section = statement.keyword, statement.section
        known = keyword in _READ | _WITHOUT_EFFECT | keywords.HARMLESS | keywords.REGIONS
        known |= keyword.startswith(_WITHOUT_EFFECT_STARTS)
        known |= section == "RUNSPEC" and keyword.endswith(("DIMS", "DIM"))
        if not known and section not in ("GRID", "EDIT"):
            found.setdefault(keyword, statement.place)
    if found:
        named = "; ".join(f"{keyword} at {place}" for keyword, place in found.items())
        ignored = json.dumps([*deck.ignored, *found])
        raise InputError(
            f"not supported, and may change the answer: {named}. "
            f"To go on without, add --set 'grid.ignore={ignored}'"
        )
