"""How one cell may spell a number, a date or a label."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
from jaxtyping import Float

CURRENCY = "$€£¥₹"
NUMERIC_DATE = r"^(?P<first>\d\d?)(?P<mark>[./-]) ?(?P<second>\d\d?)(?P=mark) ?(?P<last>\d{4}|\d\d)(?![\d.])"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DAY_AND_MONTH = rf"(?:\d\d?[ -]{MONTH},?[ -]|{MONTH} \d\d?,? )"
_YEAR_FIRST = r"\d{4}(?P<dash>[./-])\d\d?(?P=dash)\d\d?(?!\d)"
DATE = rf"(?:{NUMERIC_DATE}|{_YEAR_FIRST}|(?:[a-z]+,? )?{DAY_AND_MONTH}\d\d)"
DURATION = r"(-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?|-?\d+:\d\d:\d\d(\.\d+)?)$"
SHEET_ERROR = r"#(?:(?:NULL|DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD)!|NAME\?|GETTING_DATA)$|Err:5\d\d$"

_ACCOUNTING_ZERO = re.compile(rf"[{CURRENCY}]\s*-|-\s*[{CURRENCY}]")
_GROUP_MARKS = " '\u2019\xa0\u202f\u2009"
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}
_TIME = re.compile(rf"{DATE}\d*,?([ T]\d\d?:\S+( [AP]M)?( UTC| GMT| [-+]\d\d:?\d\d)?)?|{DURATION}", re.I)
_FORMULA = re.compile(r"'*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_WIDE = re.compile(r"[\uff01-\uff5e\uffe1\uffe5\u3000]|(?![0-9])\d")


class Stored(str):
    """A number that a workbook holds as a number. It has a point, whatever the cells of text have."""


class Uncalculated(str):
    """The address of a workbook's formula that has no result. It is an error only where it is used."""


def check_calculated(cells: Iterable[str]) -> None:
    """Refuses a workbook's formulas that have no result."""
    for cell in cells:
        if isinstance(cell, Uncalculated):
            raise ValueError(
                f"cell {cell} has a formula that was never calculated; "
                "recalculate the workbook in a spreadsheet program and save it"
            )


def tidy(text: str) -> str:
    """Without padding or invisible marks at its ends, and with accents composed."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b\0"))


def narrow(text: str) -> str:
    """With full-width signs and the digits of any script as in ASCII. Superscripts and fractions stay."""

    def plain(found: re.Match[str]) -> str:
        return str(int(found[0])) if found[0].isdecimal() else unicodedata.normalize("NFKC", found[0])

    return text if text.isascii() else _WIDE.sub(plain, text).replace("\u2212", "-")


def folded(text: object) -> str:
    """What is left of a name or a label without its case, its spacing and a final full stop."""
    return "".join(narrow(tidy(str(text))).casefold().split()).removesuffix(".")


def protect(text: str) -> str:
    """A leading quote keeps a spreadsheet from running a label as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unprotect(text: str) -> str:
    """The inverse of `protect`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def carried(cell: str) -> str:
    """A cell on its way from one file to another: as it was, unless it could run as a formula."""
    risky = _FORMULA.match(cell.lstrip(" ")) and not cell.startswith("'")
    return f"'{cell}" if risky and cell.strip("+- ") and not is_number(cell) else cell


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, and this mark between groups of digits.

    Its groups are two signs, the digits, a unit and a closing sign.
    """
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d\d\d" * (group == ",")
    whole = rf"(?:[1-9]\d?\d?(?:[{group}{_GROUP_MARKS}]\d\d\d)+{lakhs}|\d+)"
    digits = rf"(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity)"
    return re.compile(rf"([-+(]?)(?:[{CURRENCY}]\s*|\s?)([-(]?)({digits})\s?([%{CURRENCY}]?)([-)]?)")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", _GROUP_MARKS + ","), ",": str.maketrans(",", ".", _GROUP_MARKS + ".")}


def as_number(cell: str, decimal: str = ".") -> float:
    """The number that a cell spells with that decimal mark, or else NaN."""
    if isinstance(cell, Stored):
        return float(cell)
    text = narrow(cell).strip()
    if not (found := _NUMBERS[decimal].fullmatch(text)):
        return 0.0 if _ACCOUNTING_ZERO.fullmatch(text) else math.nan
    sign = _SIGNS.get(found[1] + found[2] + found[5], math.nan)
    value = sign * float(found[3].translate(_TO_PLAIN[decimal]))
    return float(f"{value / 100:.15g}") if found[4] == "%" else value


def as_numbers(cells: Collection[str]) -> Float[np.ndarray, "2 cells"]:
    """The number that each cell spells with a decimal point, and with a decimal comma; or else NaN."""
    return np.array([[as_number(cell, decimal) for cell in cells] for decimal in _NUMBERS])


def is_number(cell: str) -> bool:
    """Whether it is one by either decimal mark."""
    return any(not math.isnan(as_number(cell, decimal)) for decimal in _NUMBERS)


def is_value(cell: str) -> bool:
    """Whether it is one number, time or duration."""
    text = narrow(cell.strip())
    return bool(_TIME.fullmatch(text)) or is_number(text)
