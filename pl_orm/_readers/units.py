"""The length unit of an XYZ file."""

import re

from scipy.constants import angstrom, physical_constants

from pl_orm._readers.text import FileError, line_at, shown

BOHR_PER_ANGSTROM = angstrom / physical_constants["Bohr radius"][0]

_ANGSTROM = r"(?:[aå]ngstr(?:o|ö|oe)ms?|angs?|å|a(?![.\w]))"
_BOHR = r"(?:bohrs?|a\.u\.?|au|a_?0|atomic[ _]units?)"
_OTHER = r"(?:nm|pm|(?:nano|pico)met(?:er|re)s?)"
_UNIT = rf"(?:(?P<angstrom>{_ANGSTROM})|(?P<bohr>{_BOHR})|{_OTHER})(?!\w)"
# "units=bohr" settles the matter. So do "coordinates in bohr", "x (bohr)" and "bohr" alone.
_DECLARED = re.compile(rf'(?<!energy )\b(?:length_)?units?[ \t=:"]++{_UNIT}', re.IGNORECASE)
_DESCRIBED = re.compile(
    r"(?:\b(?:coordinates|coords|positions|geometry)(?: are| given){0,2}(?: in | ?[(\[])"
    rf"|\b[xyz] ?[(\[_/]|^[#! \t(]*+(?:in )?(?=bohrs?[ \t)]*+$)){_UNIT}",
    re.IGNORECASE | re.MULTILINE,
)
_NAMED = re.compile(r"\b(?:(?P<angstrom>[aå]ngstr|å\b)|(?P<bohr>bohr))", re.IGNORECASE)
# Au and Pm are elements, "a.u." after an energy is hartree, and "3:15 pm" is a time.
_MENTIONED = re.compile(
    r"(?:\be|energy)\W{1,9}\d[\d.e+-]*+ ?\(?(?:a\.u|au)|\d:\d\d ?pm"
    rf"|(?<![a-z])(?!(?-i:Au|Pm))(?!(?:au|pm)[ \t,;\"]++[-+.\d])"
    rf"(?P<unit>{_BOHR}|{_OTHER})(?![a-z\d])",
    re.IGNORECASE,
)


def bohr_per_unit(text: str) -> float:
    """The file's length unit in bohr: ångström, unless the text plainly says bohr."""
    stated = list(_DECLARED.finditer(text))
    if not stated and (described := list(_DESCRIBED.finditer(text))):
        stated = [*_NAMED.finditer(text), *described]  # "coordinates in bohr, now in ångström"
    units = {match.lastgroup for match in stated}
    if units == {"bohr"}:
        return 1.0
    doubtful = stated or [match for match in _MENTIONED.finditer(text) if match["unit"]]
    if doubtful and units != {"angstrom"}:
        raise FileError(
            line_at(text, doubtful[-1].start()),
            f"{shown(doubtful[-1][0])} leaves the unit of the coordinates in doubt.",
            "Give them in ångström or bohr, with either units=angstrom or units=bohr in the "
            "comment line.",
        )
    return BOHR_PER_ANGSTROM
