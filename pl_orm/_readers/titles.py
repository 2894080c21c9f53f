"""Tells a Hamiltonian's title from a damaged first term, which must not be skipped."""

import re

from pl_orm._readers.fields import CONSTANT
from pl_orm._readers.numerals import NUMBER
from pl_orm._readers.words import WORD, is_word

DATE_OR_TIME = re.compile(
    r"\b\d{1,4}[-/.]\d\d?[-/.]\d{2,4}T?|(?:\b|(?<=\dT))\d\d?:\d\d(?::\d\d(?:[.,]\d{3,9}\b)?)?"
)
#: The end of a label that names the operator, and so announces its terms.
NAME = r"(?:\bH|(?i:hamiltonian|operator|(?<![a-z])op)|^\s*+h)(?i: is)?\s*+[:=]?"
# A variable that holds the operator, such as H_mol, H2, qubit_ham or op.
_VARIABLE = r"(?<!\w)(?:H(?:_\w++|\d*+)|(?i:(?:\w*_)?(?:ham|op)(?:iltonian|erator|_\w++)?))(?!\w)"

_LONGEST_TITLE = 10_000
_LONGEST_LABELLED = 400
_DECIMAL = r"[+-]?\d*+[.,]\d++"
_LATTICE = re.compile(r"(?<![\w.,])[1-9]\d*+(?:(?: ?[x*] ?[1-9]\d*+)++\b|X\d++(?= [A-Z]{3}))")
# A number that ends a line is a constant if the next line adds to it. A minus sign there may just
# start a row, so then the number must be announced or signed too.
_ADDED_TO = re.compile(
    rf"(?:(?::|\bis)\s*+|(?<!\w)(?=[+(-])){NUMBER}[ \t]*+\n\s*+[+-]\s"
    rf"|(?:{_DECIMAL}|\de[+-]?\d++)[ \t]*+\n\s*+\+\s",
    re.IGNORECASE,
)
_SPIN = re.compile(r"(?<=\bspin-)\d(?:/2)?(?![\w.,])", re.IGNORECASE)
# A label with a lone number or word after it, which may be the first term.
_LONE_VALUE = re.compile(
    rf"(?P<label>.*?(?:[:=]|\bis ))\s*+(?P<sign>[+-]?)\s*+"
    rf"(?:(?P<number>{NUMBER})|(?P<word>{WORD}))[\s,;]*+",
    re.IGNORECASE,
)
_OPERATOR_LABEL = re.compile(
    rf"^\s*+{_VARIABLE}\s*+=$"
    r"|(?:\bH|(?i:hamiltonian|operator))(?:\s*+[(\[][^()\[\]]*+[)\]]| in \w++)\s*+[:=]$"
)
_SETTING = re.compile(r"\s*+(?:[^\W\d]|(?i:n_?[a-z]++|num_\w++|seed|[Jh]_?[xyz]))\s*+=")
_MODEL_NAMES = {"XX", "XY", "XXX", "XXZ", "XYZ"}
# A figure that describes the operator, as in "Number of terms in H: 15", is no term of it.
_OF_OPERATOR = r"(?: (?:of|in|for) [^:=]{1,60}?)?\s*+(?:[:=]| is )\s*+"
_FIGURE = re.compile(
    rf"(?:\b(?:qubits|terms|strings|words|count|size|dimension|length|locality|rank)"
    rf"{_OF_OPERATOR}\d++"
    r"|(?:\b(?:eigenvalue|norm|gap|trace|bond length"
    r"|(?:ground|state|exact|lowest|minimum|FCI|SCF|HF) energy)"
    rf"|\benergy(?= of )){_OF_OPERATOR}{NUMBER})[\s,;]*+$",
    re.IGNORECASE,
)
# The left side of an equation for something else than the operator: H/2, H^2, 2H, H - 1 or exp(H).
_EXPRESSION = re.compile(
    rf"{_VARIABLE}\)?\s*+(?:[*^@]|/(?!\s*+(?:Ha|Hartree|Eh|eV|\w++-\w++)\b))[^:=]++=\s*+$"
    rf"|(?:{_VARIABLE}\)?\s*+[*^/]++\s*+[\d.]++"
    rf"|\bH[²³⁴]|(?<![\w.])[\d.]++H|[\w)]\s*+[*@]\s*+{_VARIABLE}"
    rf"|\b(?:sqrt|exp|log|abs)\([^:=]*{_VARIABLE}[^:=]*+)\s*+(?:[:=]|\bis)\s*+$"
    rf"|{_VARIABLE}(?:\s++[+-]\s|[+-]\d)[\w\s.*]*+=\s*+$"
)
_PART_OF_SUM = re.compile(
    "|".join(
        [
            rf"(?<![\w.]){NUMBER}\s*+\*?\s*+{WORD}",  # a term, however tightly it is written
            rf"(?<![\w.]){WORD}[\"']?[\s:,;]++{_DECIMAL}",  # a row
            r"(?<!\w)(?-i:(?:Pauli)?[XYZ])[_(]?\d++[)\]]*+[\s,;]*+$",  # a last word
            r"\b[xyz][_(]?\d++\)?\s*+[@*⊗]?\s*+[xyz][_(]?\d",  # a product
            rf"(?<!\w){WORD}\s*+(?:\+|(?<=[\s\d)\]])-)\s*+(?:{WORD}|{_DECIMAL})",  # a sum
            rf"(?<![\w.]){_DECIMAL}\)?\s*+\*?\s*+(?:\[\d|[\[(]?(?-i:[IXYZ][A-Z\d(]))",  # damaged
            r"\[\s*+\]|(?-i:\bI\()|\d[+-][\d.e+-]++j|SparsePauliOp\(\[",  # as programs print them
            r"(?:[\s\])]\+|^[^-].*\s-|[\s:=][(\[{])\s*+$",  # more is to come
        ]
    ),
    re.IGNORECASE,
)
# A name with one number or one indexed word after it, and an equation with anything.
_ANNOUNCED = re.compile(
    rf"^\s*+(?i:(?:H|Hamiltonian)\s*+=|QubitOperator\s*+:)\s*+[^\s,;]"
    rf"|{NAME}\s*+[+-]?\s*+\(?{_DECIMAL}(?:[eE][+-]?\d++)?\)?[\s,;]*+$"
    rf"|{NAME}\s*+[+-]?\s*+(?=.*\d)\d*+(?i:{WORD})[\s,;]*+$"
    rf"|{NAME}(?:(?<=[:=])|(?<= is ))\s*+[+-]?\d++(?:[eE][+-]?\d++)?[\s,;]*+$"
)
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


def _without_names(text: str) -> str:
    """Blank out dates, times, spins and sizes such as 4x4, whose digits are no coefficients."""
    return _SPIN.sub("_", _LATTICE.sub("_", DATE_OR_TIME.sub("_", text)))


def _is_figure(text: str) -> bool:
    """Whether a line reports a count or an energy. "Hamiltonian on 2 qubits: 1" does not."""
    figure = _FIGURE.search(text)
    if figure is None or CONSTANT.search(text):
        return False
    before = text[: figure.start()]
    if re.search(rf"{_VARIABLE}\s*+(?:[(\[,]|(?:of|on|for|in|with)\b)|\b\d++[ -]$", before):
        return False
    return is_title(before) and not _PART_OF_SUM.search(_without_names(text))


def _may_be_first_term(text: str, below: str) -> bool:
    """Whether a sign shows that the lone number or word after a label belongs to the sum."""
    lone = _LONE_VALUE.fullmatch(text)
    if lone is None:
        return False
    label, word, below = lone["label"], lone["word"], below.lstrip()
    is_signed, is_joined = below.startswith(("+", "-")), bool(re.match(r"\+|-\s", below))
    if word:
        if lone["sign"] or not word.isalpha():
            return bool(lone["sign"]) or is_signed
        if label.strip().lower() == "model:":
            return False
        fits = re.search(rf"(?<![a-z])[ixyz]{{{len(word)}}}(?![\w(])", below, re.IGNORECASE)
        return bool(fits) and (is_joined if word in _MODEL_NAMES else is_signed)
    if re.search("[:=,]", label[:-1]):  # "Ising Hamiltonian, J = 1"
        return False
    if _OPERATOR_LABEL.search(label):
        return True
    if re.search(r"(?i:hamiltonian|operator) (?:of|for) \S++$", label):
        return is_signed
    is_name = re.fullmatch(r"\s*+\w++\s*+=", label) and not _SETTING.fullmatch(label)
    return bool(is_name or re.search(_VARIABLE, label)) and below.startswith("+")


def holds_part_of_sum(text: str) -> bool:
    """Whether anything in a line, wherever it stands, reads as a piece of a Pauli sum."""
    if len(text) > _LONGEST_TITLE or _ANNOUNCED.search(text):
        return True
    return bool(_PART_OF_SUM.search(_without_names(text)))


def is_title(text: str, below: str = "") -> bool:
    """Whether a line above the first term is plainly no term, given the line ``below`` it."""
    if len(text) <= _LONGEST_LABELLED and _is_figure(text):
        return True
    if holds_part_of_sum(text) or _ADDED_TO.search(f"{_without_names(text)}\n{below[:80]}"):
        return False
    if len(text) <= _LONGEST_LABELLED and (
        _EXPRESSION.search(text) or _may_be_first_term(text, below[:_LONGEST_LABELLED])
    ):
        return False
    tokens = _TOKEN.findall(DATE_OR_TIME.sub("", text))
    kinds = "".join(_kind(token) for token in tokens if token not in "+-")
    if not re.search("[WND]", kinds):
        return True
    if re.search("[ND]W|W[ND]", kinds) or (CONSTANT.search(text) and re.search("[ND]", kinds)):
        return False
    if re.search(r'[,;\t][+-]?\d*[.,]\d+(?:$|[,;\t])|"[+-]?\d+[.,]\d+"\S', text):  # a table's row
        return False
    if _SUBJECT.search(text):
        return True
    if re.match("N?[WD]", kinds) or kinds.endswith("W") or {"W", "D"} <= set(kinds):
        return False
    return kinds.count("P") >= (2 if re.search("[WD]", kinds) else 1)
