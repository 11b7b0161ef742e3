"""What the text of a table's cell stands for, as people and spreadsheets write it."""

import re
import unicodedata

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
#: A spreadsheet saves truth values in capitals, and in the language of its user. The Danish SAND is also a soil.
_TRUE = "WAHR VRAI VERDADERO VERDADEIRO VERO WAAR SANT SANN TOSI PRAWDA PRAVDA IGAZ DOĞRU ИСТИНА"
_FALSE = "FALSCH FAUX FALSO ONWAAR FALSKT FALSK USANN EPÄTOSI FAŁSZ NEPRAVDA HAMIS YANLIŞ ЛОЖЬ"
_TRANSLATED = dict.fromkeys(_TRUE.split(), "true") | dict.fromkeys(_FALSE.split(), "false")
#: What a spreadsheet shows for a formula that failed, such as #REF!, #DIV/0! or #NAME?, in any language.
_FAILED_FORMULA = re.compile(r"#[¡¿]?[^\W\d_a-z]{3,}(/0)?[!?]|Err:\d{3}")
_SPACES = "'’ \u00a0\u202f"
_NUMBERLIKE = re.compile(r"[^\w]{0,3}\d[\d.,'’\s]*([eE][-+]?\d+)?\s*\D{0,4}")


def _pattern(decimal: str) -> re.Pattern[str]:
    grouping = re.escape(_SPACES + ("," if decimal == "." else "."))
    whole, point = rf"(\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)", re.escape(decimal)
    return re.compile(rf"[-+]?(({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|[iI]nf)")


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def number(text: str, decimal: str) -> float | None:
    """Return the number that a text is with this decimal mark, if it is one."""
    text = text.replace("\u2212", "-")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[{_SPACES}{',' if decimal == '.' else '.'}]", "", text).replace(",", "."))


def truth(text: str) -> bool | None:
    """Return the truth value that a text is, if it is one."""
    return {"true": True, "false": False}.get(_TRANSLATED.get(text, text).casefold())


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING


def is_failed_formula(text: str) -> bool:
    return bool(_FAILED_FORMULA.fullmatch(text))


def cleaned(text: str) -> str:
    text = unicodedata.normalize("NFC", text).replace("\0", "").strip().strip("\u200b")
    return protected[1] if (protected := re.fullmatch(r'="(.*)"', text)) else text  # How spreadsheets keep 007.


def is_numeric(column: list[str]) -> bool:
    """Tell whether a column is meant to hold numbers, although some of its cells may be mistyped."""
    if any(re.fullmatch(r"0\d+", cell) for cell in column):  # Codes such as 007.
        return False
    return 2 * sum(bool(_NUMBERLIKE.fullmatch(cell)) or cell.lower() == "inf" for cell in column) >= len(column)
