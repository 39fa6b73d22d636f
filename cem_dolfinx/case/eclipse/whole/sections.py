"""Which keywords a whole deck may have outside GRID and EDIT, and its one mobile phase."""

import json
from typing import Literal

from cem_dolfinx.case.eclipse import keywords
from cem_dolfinx.case.eclipse.deck import Deck
from cem_dolfinx.case.eclipse.keywords import names
from cem_dolfinx.case.eclipse.syntax import Statement
from cem_dolfinx.case.messages import listed, warn
from cem_dolfinx.errors import InputError

type Phase = Literal["WATER", "GAS"]

_BEFORE_SCHEDULE = keywords.REGIONS | names(
    "NOGRAV START PVTW PVDG ROCK DENSITY SWFN SGFN SGWFN GSF WSF EQUIL PRESSURE SWAT SGAS"
)
_IN_SCHEDULE = names(
    "WELSPECS COMPDAT COMPORD COMPLUMP WPIMULT WLIST WELOPEN WELTARG "
    "WCONPROD WCONINJE WCONHIST WCONINJH WHISTCTL TSTEP DATES TUNING NEXTSTEP NEXT "
    "GRUPTREE GCONPROD GCONINJE GEFAC WEFAC WGRUPCON WECON WTEST VFPPROD VFPINJ WDFAC"
)
_READ = {"RUNSPEC": _BEFORE_SCHEDULE | {"WATER", "GAS"}, "SCHEDULE": _IN_SCHEDULE}
_AQUIFERS = names("AQUFETP AQUCT AQUFET AQUFLUX AQUCHWAT")
_WITH_WATER = {
    "PROPS": names("AQUTAB AQUCT"),
    "SOLUTION": names("AQUFETP AQUCT AQUANCON"),
    "SCHEDULE": names("SOURCE BCPROP"),
}
# Why each of these cannot change the answer. Whatever would make it matter is itself refused.
_PASSED_OVER = {
    "files and messages": "UNIFIN UNIFOUT FMTIN FMTOUT MULTIN MULTOUT NOINSPEC NORSSPEC MONITOR "
    "NOMONITO NOSIM SAVE MESSAGE MSGFILE DEBUG SKIPREST",
    "reports": "WPAVE WPAVEDEP WWPAVE WRFT WRFTPLT VFPCHK OUTSOL DATUM DATUMR",
    "another simulator's numerics": "NSTACK NUPCOL MEMORY PARALLEL CPR EXTRAPMS FULLIMP IMPLICIT "
    "IMPES TUNINGDP TUNINGL TUNINGS TUNINGH TSCRIT WSEGITER ZIPPY2 NOCASC",
    "what is so anyway": "CART BLACKOIL",
    "saturations do not change": "SATOPTS NOHYST EHYSTR FILLEPS STONE STONE1 STONE2",
    "it needs THPRES or a mobile contact": "EQLOPTS",
    "there is no oil": "DRSDT DRVDT RS RV RSVD RVVD PBVD PDVD SOF2 SOF3 PVDO PVCDO PVTO LIFTOPT",
    "tracers are passive": "TRACERS TRACER WTRACER PARTTRAC",
    "the fluid's tables hold the temperature": "RTEMP RTEMPA RTEMPVD TEMPI TEMPVD STCOND WTEMP "
    "SPECHEAT SPECROCK",
}
_WITHOUT_EFFECT = names(" ".join(_PASSED_OVER.values())) | keywords.HARMLESS
_WITHOUT_EFFECT_STARTS = ("RPT", "FIP", "TBLK", "TVDP", "TNUM")
_MOST_OPTIONS = 1000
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


def refuse_unsupported(deck: Deck, phase: Phase) -> None:
    """Name every keyword outside the grid's sections that may change the answer and is not read."""
    found: dict[str, str] = {}
    for statement in deck.statements:
        keyword, section = statement.keyword, statement.section
        is_known = keyword in _READ.get(section, _BEFORE_SCHEDULE) or keyword in _WITHOUT_EFFECT
        if phase == "WATER":
            is_known |= keyword in _WITH_WATER.get(section, ())
        elif keyword in _AQUIFERS:
            reason = "an aquifer under gas is two-phase flow, which is not supported"
            raise more_phases(deck, f"{statement.place}: {keyword}: {reason}")
        if is_known or section in ("GRID", "EDIT", "SUMMARY"):
            continue
        is_size = section == "RUNSPEC" and keyword.endswith(("DIMS", "DIM"))
        if keyword == "OPTIONS":
            _warn_of_options(statement)
        elif not (is_size or keyword.startswith(_WITHOUT_EFFECT_STARTS)):
            found.setdefault(keyword, statement.place)
    if found:
        named = "; ".join(f"{keyword} at {place}" for keyword, place in found.items())
        ignored = json.dumps([*deck.ignored, *found])
        raise InputError(
            f"not supported, and may change the answer: {named}. "
            f"To go on without, add --set 'grid.ignore={ignored}'"
        )


def _warn_of_options(statement: Statement) -> None:
    items = [item for record in statement.records for item in record.items(_MOST_OPTIONS)]
    if switches := [str(n + 1) for n, item in enumerate(items) if item not in (None, "0")]:
        warn(
            f"{statement.place}: OPTIONS is passed over, as in OPM Flow. In Eclipse, its items "
            f"{listed(switches)} may change the answer."
        )
