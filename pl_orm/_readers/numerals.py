"""Numbers as people and programs write them."""

import re

from pl_orm._readers.text import FileError, shown

MAX_MAGNITUDE = 1e100

_UNSIGNED = (
    r"(?:(?>[0-9]++(?:\.[0-9]*+|,[0-9]++)?|\.[0-9]++)(?>[ed][+-]?[0-9]++)?+|nan|inf(?:inity)?)"
)
_UNIT = r"(?:j|im?(?![\w(]))"
_COMPLEX = rf"[+-]?{_UNSIGNED}(?:{_UNIT}|\s*+[+-]\s*+{_UNSIGNED}{_UNIT})?"
_WRAPPER = r"(?:np\.(?:float|complex)\d++)?"
#: A real or complex number, for use in patterns that ignore case.
NUMBER = rf"(?:{_COMPLEX}|[+-]?{_WRAPPER}\(\s*+{_COMPLEX}\s*+\))"

_NUMBER = re.compile(rf"(?:[+-] ++(?![+-]))?{NUMBER}", re.IGNORECASE)
_PART = re.compile(rf"([+-]?)\s*+({_UNSIGNED})({_UNIT})?", re.IGNORECASE)
_OPENING = re.compile(rf"([+-]?) *+{_WRAPPER}\(", re.IGNORECASE)
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:[,.'’_ ]\d{3})+(?:[.,]\d+)?(?![\d.,])")


def is_number(text: str) -> bool:
    """Whether the text is written as one number."""
    return _NUMBER.fullmatch(text) is not None


def advice(text: str) -> str:
    """A sentence on thousands separators if the text seems to have them."""
    if any(not is_number(match[0]) for match in _GROUPED.finditer(text)):
        return " Remove any thousands separators."
    return ""


class Numbers:
    """Reads the numbers of one file, which share a decimal mark. Call `finish` after the last."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[int, str]] = {}
        self._comma_is_decimal = False

    def read(self, text: str, line: int, *, in_sum: bool = False) -> complex:
        """The value of a real or complex number. Only in a sum is (0.5) surely not negative."""
        if not in_sum and re.fullmatch(r"\([\d.,]+\)", text):
            cause = f"The brackets in {shown(text)} could mean a minus sign."
            raise FileError(line, cause, "Remove or replace them.")
        if not is_number(text):
            cause = f"{shown(text)} is not a number."
            raise FileError(line, cause, f"Write it like -0.25 or 1e-3.{advice(text)}")
        opening = _OPENING.match(text)
        value = 0j
        for sign, digits, unit in _PART.findall(text, opening.end() if opening else 0):
            self._note_mark(digits, line)
            part = float(sign + digits.lower().replace(",", ".").replace("d", "e"))
            if not abs(part) <= MAX_MAGNITUDE:
                cause = f"{shown(text)} is not a finite number up to {MAX_MAGNITUDE:g}."
                raise FileError(line, cause, "Check the calculation that gave it.")
            value += part * 1j if unit else part
        return -value if opening and opening[1] == "-" else value

    def read_real(self, text: str, line: int) -> float:
        """The value of a number that cannot be complex."""
        value = self.read(text, line)
        if value.imag:
            raise FileError(line, f"{shown(text)} is complex.", "Write a real number here.")
        return value.real

    def _note_mark(self, digits: str, line: int) -> None:
        for mark in ".,":
            if mark in digits:
                self._first.setdefault(mark, (line, digits))
        if "," in digits and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
            self._comma_is_decimal = True

    def finish(self) -> None:
        """Refuse the file if a comma or a point in its numbers could separate thousands."""
        if "," not in self._first:
            return
        line, digits = self._first[","]
        quoted = shown(digits)
        if "." in self._first:
            point_line, point = self._first["."]
            cause = f"{quoted} has a comma, but {shown(point)} on line {point_line} has a point."
            fix = "Use one decimal mark throughout, and no thousands separators."
            raise FileError(line, cause, fix)
        if not self._comma_is_decimal:
            cause = f"The comma in {quoted} could be a decimal mark or a thousands separator."
            fix = f"Write {digits.replace(',', '.')} or {digits.replace(',', '')}."
            raise FileError(line, cause, fix)
