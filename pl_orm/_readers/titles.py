"""Tells a Hamiltonian's title from a damaged first term, which must not be skipped."""

import re

from pl_orm._readers.fields import CONSTANT
from pl_orm._readers.words import is_word

_DATE_OR_TIME = re.compile(r"\b(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}T?|\d\d?:\d\d(?::\d\d)?)")
_TOKEN = re.compile(r"""(?:[^\s,;:|=*@"'()\[\]]|(?<=\d),(?=\d))+""")
_SUBJECT = re.compile(r"hamiltonian|model|chain|lattice", re.IGNORECASE)
_PAULI_LOOKALIKES = set("IXYZ" + "ХУІ" + "ΧΥΖΙ")  # Latin, Cyrillic, Greek


def _kind(token: str) -> str:
    """W for a Pauli word, N for an integer, D if it holds another number, P for prose."""
    if is_word(token.strip("+-")):
        return "W"
    if token.isdigit():
        return "N"
    if re.match(r"[+-]?\.?\d|[+-]?(?:nan|inf)$|.*[.,]\d|[ixyz]++.{0,2}\d", token, re.IGNORECASE):
        return "D"
    paulis = sum(letter in _PAULI_LOOKALIKES for letter in token.upper())
    is_prose = len(token) > 2 and 2 * paulis < len(token) and not re.search(r"\d", token)
    return "P" if is_prose else "."


def is_title(text: str) -> bool:
    """Whether a line above the first term is plainly no term."""
    tokens = _TOKEN.findall(_DATE_OR_TIME.sub("", text))
    kinds = "".join(_kind(token) for token in tokens if token not in "+-")
    if not re.search("[WND]", kinds):
        return not re.search(r"\[\s*\]|\bI\(", text)
    if re.search("[ND]W|W[ND]", kinds) or (CONSTANT.search(text) and re.search("[ND]", kinds)):
        return False
    if re.search(r'[,;\t][+-]?\d*[.,]\d+(?:$|[,;\t])|"[+-]?\d+[.,]\d+"\S', text):  # a table's row
        return False
    if _SUBJECT.search(text):
        return True
    if re.match("N?[WD]", kinds) or kinds.endswith("W") or {"W", "D"} <= set(kinds):
        return False
    return kinds.count("P") >= (2 if re.search("[WD]", kinds) else 1)
