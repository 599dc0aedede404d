"""How one cell may spell a number, a date or a label."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

CURRENCY = "$€£¥₹"
NUMERIC_DATE = re.compile(r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.])")
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    rf"\d{{4}}([./-])\d\d?\1\d\d?(?!\d)|(?:[a-z]+,? )?(?:\d\d?[ -]{MONTH},?[ -]|{MONTH} \d\d?,? )\d\d", re.I
)
DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?|-?\d+:\d\d:\d\d(\.\d+)?")
SHEET_ERROR = re.compile(
    r"#(?:(?:NULL|DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD)!|NAME\?|GETTING_DATA)$|Err:5\d\d$"
)

_ACCOUNTING_ZERO = re.compile(rf"[{CURRENCY}]\s*-|-\s*[{CURRENCY}]")
_CLOCK = re.compile(r"\d*,?(?:[ T]\d\d?:\S+(?: [AP]M)?(?: UTC| GMT| [-+]\d\d:?\d\d)?)?", re.I)
_FORMULA = re.compile(r"'*[=+\-@\t\r\uff1d\uff0b\uff0d\uff20]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_WIDE = re.compile(r"[\uff01-\uff5e\uffe1\uffe5\u3000]|(?![0-9])\d")


class Stored(str):
    """A number that a workbook holds as a number. It has a point, whatever the cells of text have."""


class Uncalculated(str):
    """The address of a workbook's formula that has no result. It is an error only where it is used."""


def check_calculated(cells: Iterable[str]) -> None:
    if lost := next((cell for cell in cells if isinstance(cell, Uncalculated)), None):
        raise ValueError(
            f"cell {lost} has a formula that was never calculated; "
            "recalculate the workbook in a spreadsheet program and save it"
        )


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b\0"))


def narrow(text: str) -> str:
    """With full-width signs and the digits of any script as in ASCII. Superscripts and fractions stay."""

    def plain(found: re.Match[str]) -> str:
        return str(int(found[0])) if found[0].isdecimal() else unicodedata.normalize("NFKC", found[0])

    return text if text.isascii() else _WIDE.sub(plain, text)


def folded(text: object) -> str:
    """What is left of a name or a label without its case and spacing."""
    return "".join(narrow(tidy(str(text))).casefold().split())


def protect(text: str) -> str:
    """A leading quote keeps a spreadsheet from running a label as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def unprotect(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def carried(cell: str) -> str:
    """A cell on its way from one file to another: as it was, unless it could run as a formula."""
    risky = _FORMULA.match(cell.lstrip(" ")) and not cell.startswith("'")
    return f"'{cell}" if risky and cell.strip("+- ") and not is_number(cell) else cell


def _number_reader(decimal: str) -> Callable[[str], float]:
    point, group = re.escape(decimal), "[ '\u2019\xa0\u202f\u2009" + {".": ",", ",": "."}[decimal] + "]"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d\d\d" if decimal == "." else ""
    whole = rf"(?:[1-9]\d?\d?(?:{group}\d\d\d)+{lakhs}|\d+)"
    digits = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity)"
    pattern = re.compile(rf"([-+(]?)(?:[{CURRENCY}]\s*|\s?)([-(]?)({digits})\s?([%{CURRENCY}]?)([-)]?)")

    def read(text: str) -> float:
        if not (found := pattern.fullmatch(text.replace("\u2212", "-"))):
            return 0.0 if _ACCOUNTING_ZERO.fullmatch(text) else math.nan
        sign = found[1] + found[2] + found[5]
        if sign not in ("", "+", "-", "()"):
            return math.nan
        value = float(re.sub(group, "", found[3]).replace(decimal, "."))
        value = -value if sign in ("-", "()") else value
        return float(f"{value / 100:.15g}") if found[4] == "%" else value

    return read


NUMBER_READERS = {decimal: _number_reader(decimal) for decimal in ".,"}


def is_number(cell: str) -> bool:
    return any(not math.isnan(read(narrow(cell.strip()))) for read in NUMBER_READERS.values())


def after_date(text: str) -> str:
    """What follows the date that it starts with."""
    date = NUMERIC_DATE.match(text) or DATE.match(text)
    return text[date.end() :] if date else ""


def is_value(cell: str) -> bool:
    """Whether all of it is one number, time or duration."""
    text = narrow(cell.strip())
    date = NUMERIC_DATE.match(text) or DATE.match(text)
    return bool(_CLOCK.fullmatch(text, date.end()) if date else DURATION.fullmatch(text) or is_number(text))
