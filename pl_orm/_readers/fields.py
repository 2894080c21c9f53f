"""Terms with named fields: the rows under a table's header, and JSON's objects."""

import re

from pl_orm._readers.numerals import Numbers, is_number
from pl_orm._readers.text import FileError, shown
from pl_orm._readers.words import ParsedTerm, is_word, read_word

_COEFFICIENT = "(?:coef+(?:icient)?|weight|value|amplitude|c)s?"
_ROLES = {
    "word": "(?:pauli)?(?:word|string|str|term|op|operator|observable|label)s?|paulis?|obs",
    "coefficient": f"{_COEFFICIENT}|(?:{_COEFFICIENT})?re(?:al)?(?:part|{_COEFFICIENT})?",
    "imaginary": f"(?:{_COEFFICIENT})?im(?:ag(?:inary)?)?(?:part|{_COEFFICIENT})?",
    "qubits": "(?:qubit|wire|site|target)s?|indices",
    "remark": "index|idx|id|n|no|nr|row|unnamed|(?:name|note|comment|description|group|unit)s?|",
}
#: Names of a number that is, or may be, a term without a word.
CONSTANT = re.compile(r"const|offset|identity|shift|repulsion|nuc|e_?core|core[ _]?e", re.I)


def role(name: str) -> str | None:
    """What a column or key of this name holds, if the name is known."""
    name = re.sub(r"[(\[/]\s*+(?:ha|hartrees?|e_?h|ev|a\.?u\.?)\b|[\W\d_]", "", name.lower())
    return next((key for key, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def read_fields(
    fields: list[tuple[str | None, str, str]], line: int, numbers: Numbers
) -> ParsedTerm:
    """Make a term of (role, name, value) fields, leaving out none that could change it."""
    values: dict[str, str] = {}
    for key, name, value in fields:
        if key is None and (is_number(value) or is_word(value) or not re.search(r"[^\W\d]", value)):
            if value:
                raise FileError(
                    line,
                    f"The field {shown(name)} is unknown, and its value {shown(value)} could be "
                    "part of the term.",
                    "Remove it, or name it word, coefficient, imag or note.",
                )
        elif key in values:
            raise FileError(line, f"{shown(name)} is a second field for the {key}.", "Keep one.")
        elif key is not None and key != "remark":
            values[key] = value
    for key in ("word", "coefficient"):
        if key not in values:
            raise FileError(line, f"The term has no {key}.", f"Give it a field named {key!r}.")
        if not values[key] and not (key == "word" and "qubits" in values):
            raise FileError(line, f"The {key} is empty.", "Fill it in; the identity's word is I.")
    coefficient = numbers.read(values["coefficient"], line)
    if "imaginary" in values:
        coefficient += 1j * numbers.read_real(values["imaginary"], line)
    word = values["word"]
    if "qubits" in values:
        word = _place(word, values["qubits"], line)
    return ParsedTerm(line, read_word(word, line), coefficient)


def _place(letters: str, qubits: str, line: int) -> str:
    """The indexed word for letters and their qubits, such as XZ on "0 2"."""
    indices = re.findall(r"[^\s,;()\[\]]+", qubits)
    if not indices and letters.upper() in ("", "I", "[]"):
        return "[]"
    if len(indices) != len(letters) or not all(map(str.isdigit, indices)):
        cause = f"The qubits {shown(qubits)} do not fit the word {shown(letters)}."
        raise FileError(line, cause, "Give one qubit number for each letter.")
    return " ".join(letter + index for letter, index in zip(letters, indices, strict=True))
