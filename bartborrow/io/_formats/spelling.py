"""How people spell names, labels, numbers, dates and missing values."""

import math
import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from bartborrow._core.messages import Message, option

#: What pandas makes of a zero in a SAS transport file, and so what its exports hold.
SAS_ZERO = 16.0**-65

MISSING = frozenset(
    ["", ".", "na", "n/a", "n.a.", "nan", "null", "missing", "<na>", "#n/a", "#null!", "._"]
    + [f".{letter}" for letter in string.ascii_lowercase]
)
#: Those that are real labels too: NA is North America or sodium, and null a genotype.
LABEL_WORDS = frozenset(["na", "null", "n/a", "n.a.", "missing"])
#: Stands for an NA in quotes, where a file has bare ones too. `tidy` makes it NA again.
QUOTED_NA = "NA\u200b"
FLAGS = {
    **dict.fromkeys(["1", "yes", "y", "true", "t"], "1"),
    **dict.fromkeys(["0", "no", "n", "false", "f"], "0"),
}

_INVISIBLE = dict.fromkeys(
    map(ord, "\0\xad\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff")
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN_CHARACTERS = {**_INVISIBLE, **_FULL_WIDTH, 0x2212: ord("-")}

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)(\{mark}\d*)?"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}
_SIMPLE = re.compile(r"[-+.eE0-9\n]*")
#: A number that is a thousand times larger if its mark is not the decimal one.
TWO_READINGS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")
#: A number with something attached: "<5", "75 kg", "$12", "(3.5)".
DECORATED = re.compile(r"[^\w]{0,3}\d[\d., ]*[^\d]{0,10}(/\w+)?")
UNDECODED = re.compile("[\udc80-\udcff]")
SHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я/0]{3,}[!?]|##+|#NV|#N/D|Err:5\d\d")

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_ALONE = (
    "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|[teo]*m?ber)?"
)
_WEEKDAY = "((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _GAP = r"\d\d?(st|nd|rd|th)?", "[-/., ]{0,2}"
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|(19|20)\d\d-(0[1-9]|1[0-2])"
    r"|(0?[1-9]|1[0-2])/(19|20)\d\d|\d{4}年\d\d?月(\d\d?日)?"
    rf"|{_WEEKDAY}({_DAY}{_GAP}{_MONTH}|{_MONTH}\.? {_DAY}[, ]|{_MONTH_ALONE}){_GAP}(\d\d){{1,2}}"
    rf"|\d{{4}}{_GAP}{_MONTH_ALONE}({_GAP}\d\d?)?)([T :]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_WHOLE = re.compile(r"0*(\d+)([.,]0+)?", re.ASCII)
_LEADING_ZEROS = re.compile(r"\n0+(?=\d+\n)", re.ASCII)
_FRACTION = re.compile(r"-?\d*(\.\d+|,(?!\d{3}$)\d+)", re.ASCII)
_EXPONENT = re.compile(r"\d\.\d+e[+-]\d+", re.ASCII)


def tidy(text: str) -> str:
    """Text without stray spaces, invisible characters or a second way to write a character."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text.translate(_PLAIN_CHARACTERS))
    # Tables that were made from a workbook often keep its escape for a carriage return.
    return " ".join(text.replace("_x000D_", " ").split())


def only_text(items: Sequence[Any]) -> Sequence[str]:
    """Those of the items that are text. Joining them shows at once if all are."""
    try:
        "".join(items)
    except TypeError:
        return [item for item in items if isinstance(item, str)]
    return items


def are_tidy(texts: Sequence[str]) -> bool:
    """Whether `tidy` surely leaves every text as it is. One look at all of them is quick."""
    joined = "|".join(texts)
    return tidy(joined) == joined and " |" not in joined and "| " not in joined


def are_sound(texts: Sequence[str]) -> bool:
    """Whether surely no text is `UNDECODED` or a `SHEET_ERROR`."""
    joined = "".join(texts)
    is_decoded = joined.isascii() or not UNDECODED.search(joined)
    return is_decoded and "#" not in joined and "Err:" not in joined


def name_key(name: Any) -> str:
    """What two spellings of a column's name have in common."""
    return tidy(str(name).replace("_", " ")).casefold()


def label_text(label: Any) -> str:
    """A label as text, the same whether it was stored as an integer, a float or text."""
    if isinstance(label, Decimal) and label.is_finite():
        label = int(label) if label == int(label) else float(label)
    if not isinstance(label, float):
        return tidy(str(label))
    if label.is_integer() or is_sas_zero(label):
        return str(int(label))
    # In single precision 0.1 is 0.10000000149, and in double the digits after 15 are noise.
    single = float(f"{label:.7g}")
    is_single = math.isclose(np.float32(single), label, rel_tol=1e-14)
    return repr(single if is_single else float(f"{label:.15g}"))


def label_key(label: Any) -> str:
    """What two spellings of a label have in common."""
    key = label_text(label).casefold()
    if whole := _WHOLE.fullmatch(key):
        return whole[1]
    return label_text(float(key)) if _EXPONENT.fullmatch(key) else key.rstrip(".")


def label_keys(labels: list[Any]) -> list[str]:
    """Keys for many tidy labels, such as ids, that are equal just where each `label_key` is."""
    texts = labels if only_text(labels) is labels else list(map(label_text, labels))
    lines = "\n".join(["", *texts, ""])
    if "." in lines or "," in lines:
        return list(map(label_key, labels))
    keys = _LEADING_ZEROS.sub("\n", lines.casefold())
    # In one letter case, and without leading zeros, no label has two spellings.
    return texts if lines in (keys, keys.upper()) else keys.split("\n")[1:-1]


def loose_key(label: Any) -> str:
    """As `label_key`, and the same for all the ways to write a fraction: 2.5, 2.50 and 2,5."""
    key = label_key(label)
    return label_text(float(key.replace(",", "."))) if _FRACTION.fullmatch(key) else key


def is_sas_zero(number: Any) -> Any:
    """Whether a float, or each in an array, is `SAS_ZERO` to the digits that exports keep."""
    return abs(number - SAS_ZERO) < 1e-3 * SAS_ZERO


def are_flags(keys: Iterable[str]) -> bool:
    """Whether the labels all say yes or no. An F without a T may stand for female."""
    found = set(keys)
    return found <= FLAGS.keys() and ("f" in found) == ("t" in found)


def is_number(text: str) -> bool:
    """Whether tidy text is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def words_in(cells: Iterable[Any]) -> set[str] | None:
    """A column's words other than `MISSING`, or None if it holds numbers, dates or flags."""
    texts = set()
    for cell in set(cells) - {None}:
        if not isinstance(cell, str) or is_number(text := tidy(cell)) or DATE.fullmatch(text):
            return None
        texts.add(text.lower())
    words = texts - MISSING
    return None if words and are_flags(words) else words


def to_number(text: str, mark: str) -> float | None:
    """Tidy text as a number with this decimal mark, or None if it is not one."""
    return float(text.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(text) else None


def simple_numbers(texts: Sequence[str]) -> list[float] | None:
    """Tidy texts as numbers, all at once, if they have at most one kind of mark, taken as decimal.

    Only of digits, signs and exponents does Python accept just what `to_number` does.
    """
    lines = "\n".join(texts)
    lines = lines if "." in lines else lines.replace(",", ".")
    try:
        return list(map(float, lines.split())) if _SIMPLE.fullmatch(lines) else None
    except ValueError:
        return None


def decimal_evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, the first text that is a number only with that mark."""
    evidence: dict[str, str] = {}
    for text in texts:
        point, comma = _NUMBER["."].fullmatch(text), _NUMBER[","].fullmatch(text)
        if (point is None) != (comma is None):
            evidence.setdefault("." if point else ",", text)
    return evidence


def shown(value: Any) -> str:
    """A cell in quotes for a message: short, with any undecoded bytes as escapes."""
    text = value if isinstance(value, str) else label_text(value)
    text = text if len(text) <= 60 else f"{text[:57]}..."
    return repr(text).replace("\\udc", "\\x")


def encoding_problem(text: str) -> str:
    """The end of a message about text that holds undecoded bytes."""
    western = text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
    return Message(
        f"is not UTF-8, and the file does not say what it is. Set {option('encoding')}: with "
        f"'cp1252' (Western Windows) it reads {shown(western)}."
    )


def unique_label(label: str, taken: Sequence[str]) -> str:
    """The label, with a number after it if it is taken."""
    keys = set(map(label_key, taken))
    numbered = (f"{label} ({n})" if n > 1 else label for n in range(1, len(taken) + 2))
    return next(text for text in numbered if label_key(text) not in keys)
