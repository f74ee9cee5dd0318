"""The unit that a header gives its column, as the divisor that makes a fraction or years."""

import re
import unicodedata

SCALES = {
    "fraction": 1.0,
    "percent": 100.0,
    "per mille": 1000.0,
    "basis points": 10_000.0,
    "per 100,000": 100_000.0,
}
PERIODS = {"years": 1.0, "months": 12.0, "weeks": 52.0, "days": 365.0}
UNITS = SCALES | PERIODS

_SIGNS = {
    r"‰|(per|pro) ?(mille?\b|thousand)": 1000.0,
    r"per million": 1e6,
    r"%|per ?cent(?!ile)|(?<![a-z])pct": 100.0,
    r"(?<![a-z])bps?(?![a-z])|basis points?": 10_000.0,
}
# The 110% of "qx (110% of AM92)" is no unit. A year or a name may come before one: "AM92 %".
_QUANTITY = rf"(?<![\d.,])(?!(19|20)\d\d(?!\d))(\d[\d.,]*|\b\d[\d.,]* )({'|'.join(_SIGNS)})"
_POWER = r"(?<![\d.,])(10\^-?\d|10{0,2}(?:k\b|(?:[,.' ]?000)+)|100)(?![,.]?\d)"
_SYMBOL = r"n?(?:(?:q|μ|mu)(?: ?\(?x\)?)?|[mp] ?\(?x\)?)"
_PER = rf"(?:\bp(?:er|ro|r\.?)|/) ?{_POWER}"
_TIMES = [
    rf"(?<![a-z]){_POWER} ?(?:[×*·]|(?:x ?)?{_SYMBOL}(?![a-z]))",
    rf"(?:[×*·]|\b(?:n?[qmp])?x) ?{_POWER}",
]
_LARGE = r"thousands|millions|(?<![\d,.])0{3}(?!\d)|(?<![\d.,])10{0,2}([,.' ]?000)+(?!\d)|10\^"
_SHORT = {"months": "m|mo|mths?", "weeks": "w|wks?", "days": "d"}


def _plain(label: str) -> str:
    label = re.sub("(?<=10)(?=[⁻²³⁴⁵⁶])", "^", re.sub("(?<=[a-z]{2})(?=[A-Z])|_", " ", label))
    label = unicodedata.normalize("NFKC", label).lower().replace("−", "-")
    return re.sub(_QUANTITY, " ", label)


def _power(text: str) -> float:
    if "^" in text:
        return 10.0 ** int(text[-1])
    return float(re.sub(r"\D", "", text.replace("k", "000")))


def stated_scale(label: str) -> float | None:
    """From "Rate (%)" or "mx per 100,000"."""
    label = _plain(label)
    if per := re.search(_PER, label):
        return _power(per[1])
    return next((scale for sign, scale in _SIGNS.items() if re.search(sign, label)), None)


def stated_multiple(label: str) -> float | None:
    """From "1000 qx" or "x 1000". Rates have been multiplied by it, but amounts are still to be."""
    found = (re.search(pattern, _plain(label)) for pattern in _TIMES)
    return next((_power(match[1]) for match in found if match), None)


def hints_at_scale(label: str) -> bool:
    """As "Sum (thousands)" or "qx (1000)" do, without saying which way."""
    return bool(stated_multiple(label) or re.search(_LARGE, _plain(label)))


def stated_periods(label: str, is_time: bool = False) -> list[str]:
    """From "Term (days)". "Month" and "(m)" count only in a column known to hold times."""
    label, found = _plain(label), []
    for name in PERIODS:
        pattern = rf"(?<![\d-])(?<!\d )\b{name}\b"
        if is_time:
            pattern = rf"{name}?\b" + (rf"|[(\[]({_SHORT[name]})[)\]]" if name in _SHORT else "")
        if re.search(pattern, label):
            found.append(name)
    return found
