"""The unit that a header gives its column, as the divisor that makes a fraction or years.

Words that are plainly a unit, or plainly none, are taken out of the header. Whatever is left that
could be a unit is a doubt, for which the caller refuses the column.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxrisk.io._names import quote

Scale = Literal["fraction", "percent", "per mille", "basis points", "per 100,000"]
SCALES: dict[str, float] = {
    "fraction": 1.0,
    "percent": 100.0,
    "per mille": 1000.0,
    "basis points": 10_000.0,
    "per 100,000": 100_000.0,
}
PERIODS = {"years": 1.0, "months": 12.0, "weeks": 52.0, "days": 365.0}
UNITS = SCALES | PERIODS

_NUMBER_WORD = (
    r"(?:one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|[a-z]{3,5}teen"
    r"|(?:twen|thir|for|fif|six|seven|eigh|nine)ty|hundred|thousand|[mb]illion|lakh|mil|mio)"
)
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)"
)
_YEAR = r"(?:19|20)\d\d(?!\d)"
_DATE = rf"(?:\d\d?[-./]\d\d?[-./](?:{_YEAR}|\d\d\b)|{_YEAR}(?:[-–./]\d+)+|\d\d?\.? ?{_MONTH}\b)"

# Other spellings, and other languages, as the signs and words that the patterns below know.
_RESPELLED = {
    r"(?<![\w/.])[o0°] ?/ ?(?:oo|00|°°)(?![\w/])|%[o°](?!\w)|\bv\. ?t\.|\bpromil+e?\b"
    r"|\bpour ?mille\b|\bpor mil\b|\b(?:pro|je|vom) tausend\b|\bper duizend\b": "‰",
    r"(?<![\w/.])[o°] ?/ ?o(?![\w/])|\bv\. ?h\.|\bpro[zcs]ent(?:satz|en|ach|ti|teina|uale?)?\b"
    r"|\bpour ?cent(?:age)?s?\b|\bpor ?ci?ento\b|\bporcentaje\b|\bper ?cento\b"
    r"|\bvom hundert\b": "%",
    r"\bbasisp(?:unkt(?:en?|er)?|unten|oint)\b|\bpoints de base\b|\bpun(?:ti|tos) b[aá]s\w+": "‱",
    r"\b(?:je|auf|pour|por(?: cada)?|op|na)(?= 10{1,2}(?:[,.' ]?000)*(?!\d)| 1[,.' ]?000)": "per",
}
_BP = r"(?<![a-z])bps?(?![a-z])"
_SIGNS = {
    r"‰|(?:per|pro) ?mille?\b": 1000.0,
    r"%|percent(?!ile)|\bper cent(?:age)?s?\b|(?<![a-z])pct": 100.0,
    r"‱|basis points?": 10_000.0,
}
_SIGN = f"(?:{'|'.join([*_SIGNS, _BP])})"
_SHIFT = r"(?:\+ ?|(?<![^ (\[])-|\b(?:up|down|plus|minus))"
# A number that dates or names the column, so that a sign after it is the column's own.
_LABEL = (
    rf"(?<![\d.,+])(?<! -)(?:{_DATE}|(?:\d\d?[./])?{_YEAR})(?= ?{_SIGN})"
    rf"|(?:(?<!per )(?<!\ba )\b(?:year|yr|month|age|{_MONTH})[ -]|\b(?!{_SHIFT})[a-z]+)"
    rf"\d+(?= {_SIGN})"
)
# The 110% of "qx (110% of AM92)" is no unit. In "year 1%" and "AM92%" it may be one.
_QUANTITY = (
    rf"{_SHIFT}\d[\d.,]*{_SIGN}|(?:\+ ?|(?<![^ (\[])-)\d[\d.,]* {_SIGN}"
    rf"|(?P<label>\b(?:year|yr|month|age|{_MONTH})[ -])?"
    rf"(?<![\w.,])(?<!\d[-–/])(?<!q\d )\d[\d.,]*(?:{_SIGN}| {_SIGN}(?= of\b))"
)
_POWER = r"(?<![\d.,])(10\^-?\d|10{0,2}(?:k\b|(?:[,.' ]?000)+)|100)(?![,.]?\d)"
_WORDS = {"hundred": 100.0, "thousand": 1000.0, "million": 1e6}
_ENDS = rf"(?![ -]?(?:(?!{_YEAR})\d|{_NUMBER_WORD}s?\b|(?:k|m|mn|bn)\b)|e[-+]?\d|\^)"
_SYMBOL = r"n?(?:(?:q|μ|mu)(?: ?\(?x\)?)?|[mp] ?\(?x\)?)"
_PER = r"(?:\bp(?:er|ro|r\.?)|(?<!\d)/) ?"
_WHOLE_PER = rf"{_PER}(?:{_POWER}|({'|'.join(_WORDS)})\b){_ENDS}"
_OTHER_PER = (
    rf"{_PER}(?:[€$£¥] ?|(?:eur|usd|gbp|a) )?(?!{_DATE})(?:\d|{_NUMBER_WORD}s?\b)[^()\[\]]*"
    r"|\d+/10{2,}\b"
)
_TIMES = [
    rf"(?<![a-z]){_POWER} ?(?:[×*·]|(?:x ?)?{_SYMBOL}(?![a-z]))",
    rf"(?:[×*·]|\b(?:n?[qmp])?x) ?{_POWER}{_ENDS}",
]
_LARGE = (
    r"hundreds?\b|thousands?|[mb]illions?|(?<![\d,.])0{3}(?!\d)"
    r"|(?<![\d.,])10{0,2}([,.' ]?000)+(?!\d)|10\^|\b10*e[-+]?\d"
)

# For each period, the spellings that can only be a unit, and those that are one only for a time.
_SPELLINGS = {
    "years": ("years|yrs", "year|yr|y"),
    "months": ("months|mn?ths|mos", "month|mn?th|mo|m"),
    "weeks": ("weeks|wks", "week|wk|w"),
    "days": ("days", "day|d"),
}
_PLURAL = (
    r"(?:months|mn?ths|mos|weeks|wks|days|quarters|qtrs|half[ -]?years|semesters|fortnights|hours"
    r"|monaten?|wochen|tagen?|mois|semaines|jours|meses|semanas|días)"
)
_SINGULAR = r"(?:month|mn?th|mo|week|wk|day|quarter|qtr|half[ -]?year|semester|fortnight|hour)"
_PERIODIC = rf"(?:{_SINGULAR}(?:ly)?|daily|semi-?annual(?:ly)?)"
_TIME = (
    r"(?:term|duration|age|maturity|tenor|time|period|waiting|wait|deferred|deferment|deferral"
    r"|elimination|elapsed|exposure|in force|start|stop|t)"
)
_BRACKETS = r"\([^()]*\)|\[[^\[\]]*\]"
# "Commission 1%" may be the first commission, in percent. "Spot +1%" and "Spot up 1%" are shifts.
_CLOSING_SIGN = rf"(?<=\w )(?<!\bup )(?<!\bdown )(?<!\bplus )(?<!\bminus )\d[\d.,]*{_SIGN}$"
# "(m)" may be months, millions or men.
_LONE_LETTER = r"[(\[] ?(?:in )?[€$£¥]?[mwd]\.? ?[)\]]"


class Stated(NamedTuple):
    """What a header says. With a `doubt`, which gives the cause, there is no `divisor`."""

    divisor: float | None = None
    doubt: str | None = None


def stated_scale(label: str, *, is_rate: bool = False, sizes: bool = True) -> Stated:
    """From "Rate (%)" or "mx per 100,000", and for a rate from "1000 qx".

    Rates have been multiplied by such a number, but amounts may be still to be. Without `sizes`,
    that and words such as "thousands" raise no doubt.
    """
    text = re.sub(_LABEL, "#", plain_words(label))
    text = re.sub(_QUANTITY, lambda match: match[0] if match["label"] else " ", text)
    found = {_WORDS.get(word) or _power(power) for power, word in re.findall(_WHOLE_PER, text)}
    text = re.sub(_WHOLE_PER, " ", text)
    if per := re.search(_OTHER_PER, text):
        return Stated(doubt=f"{quote(per[0].strip())} is not written like 'per 100,000'")
    after_number = rf"(?<![^ (\[])[^ (\[]*\d ?{_SIGN}"
    unsure, text = re.search(after_number, text), re.sub(after_number, " ", text)
    found |= {scale for sign, scale in _SIGNS.items() if re.search(sign, text)}
    if re.search(_set_apart("bps?"), text):
        found.add(SCALES["basis points"])
    multiples = [match for pattern in _TIMES if (match := re.search(pattern, text))]
    found |= {_power(match[1]) for match in multiples if is_rate}
    if found:
        return _only(found)
    if unsure := unsure or re.search(_BP, text):
        return _may_be_unit(unsure)
    if sizes and (size := next(iter(multiples), None) or re.search(_LARGE, text)):
        return Stated(doubt=f"{quote(size[0])} may multiply the figures or divide them")
    return Stated()


def stated_period(label: str, *, is_time: bool = False) -> Stated:
    """From "Term (days)". "term_days" and "(m)" count only for a time, known or so named."""
    text = plain_words(label)
    if re.search(r"\b(?:age|exposure)\b", text) and (sex := re.search(_set_apart("[mw]"), text)):
        return Stated(doubt=f"{quote(sex[0].strip(' ()[]'))} may be a period or a sex")
    named = _names_a_time(text)
    found = set()
    for name, (plural, short) in _SPELLINGS.items():
        patterns = [_set_apart(f"{plural}|{short}" if is_time or named else plural)]
        patterns.append(rf"^(?:{plural})(?= (?:to|until|since|elapsed|in force)\b)")
        if is_time or named:
            patterns.append(rf"\b{_TIME}[ ,/-]*(?:{plural})$")
        text, count = re.subn("|".join(patterns), " ", text)
        found |= {PERIODS[name]} if count else set()
    # A count of periods, as in "last 12 months", is no unit; but "term 2 months" may be term 2.
    if is_time or named:
        unsure = rf"(?<![a-z])(?:{_PLURAL}|{_PERIODIC})\b|\b[mwdq]\W*$"
    elif re.search(rf"\b{_TIME}\b", text):
        unsure = rf"(?<![a-z]){_PLURAL}\b|(?<!per )\b(?:{_PERIODIC}|[mwd])(?:[)\]]|\W*$)"
    else:
        text = re.sub(rf"(?:\d\+?|\b{_NUMBER_WORD})[ -]?{_PLURAL}\b", " ", text)
        unsure = rf"(?<![a-z]){_PLURAL}\b|[(\[](?:in )?{_SINGULAR}[)\]]"
    if left := re.search(unsure, text):
        return _may_be_unit(left)
    return _only(found) if found else Stated()


def stated_unit(label: str, *, is_time: bool = False, sizes: bool = True) -> Stated:
    """For a column that may hold anything."""
    scale, period = stated_scale(label, sizes=sizes), stated_period(label, is_time=is_time)
    if scale.divisor and period.divisor not in (None, 1):
        return _only({scale.divisor, period.divisor})
    if any(scale) or any(period):
        return scale if any(scale) else period
    # Nothing bounds such a column, so a unit that is missed would not show in its figures.
    text = plain_words(label)
    left = re.search(_CLOSING_SIGN, text) or (sizes and re.search(_LONE_LETTER, text))
    return _may_be_unit(left) if left else Stated()


def without_sex(label: str, labels: Sequence[str]) -> str:
    """Without the "(M)" that a like header with "(F)", among `labels`, shows to be no unit."""
    male = r"(?i)(?<=[(\[])m(?=[)\]])"
    female = plain_words(re.sub(male, "f", label))
    return re.sub(male, "", label) if female in map(plain_words, labels) else label


def is_time(name: str) -> bool:
    """Whether a number of a model, such as `policy.term`, is in years."""
    return re.fullmatch(_TIME, name.rpartition(".")[2]) is not None


def plain_words(label: str) -> str:
    """In lower case, with single spaces, and with units in their English or usual spelling."""
    label = _lower(label)
    for spelling, usual in _RESPELLED.items():
        label = re.sub(spelling, usual, label)
    return label


def is_respelled(label: str) -> bool:
    """Whether it gives a unit in another language or spelling, as "Prozent" and "o/oo" do."""
    return plain_words(label) != _lower(label)


def _lower(label: str) -> str:
    label = re.sub("(?<=10)(?=[⁻²³⁴⁵⁶])", "^", re.sub("(?<=[a-z]{2})(?=[A-Z])|_", " ", label))
    label = unicodedata.normalize("NFKC", label).lower().replace("−", "-").replace("⁄", "/")
    return " ".join(label.split())


def unit_of(divisor: float) -> str:
    """Its name, for a message."""
    return next((name for name, x in UNITS.items() if x == divisor), f"per {divisor:,.0f}")


def _power(text: str) -> float:
    if "^" in text:
        return 10.0 ** int(text[-1])
    return float(re.sub(r"\D", "", text.replace("k", "000")))


def _set_apart(words: str) -> str:
    """Where an ordinary word is a unit: alone, alone in brackets, or after a closing "in"."""
    return rf"(?:^|[(\[] ?)(?:{words})\.?(?: ?[)\]]|$)|\bin (?:{words})\b(?! ?[\w-])"


def _names_a_time(text: str) -> bool:
    """As "Policy term (m)" and "waiting_days" do, but not "Benefit for waiting days"."""
    if re.search(r"\b(?:for|per|during|after|over|within|by)\b", text):
        return False
    period = rf"(?:in )?(?:{_PLURAL}|{_PERIODIC}|years?|yrs?|[mwdy])"
    return bool(re.search(rf"\b{_TIME}[ ,/\d-]*{period}?\W*$", re.sub(_BRACKETS, "", text)))


def _only(found: set[float]) -> Stated:
    return Stated(min(found)) if len(found) == 1 else Stated(doubt="it gives more than one")


def _may_be_unit(words: re.Match[str]) -> Stated:
    return Stated(doubt=f"{quote(words[0].strip(' ()[]'))} may or may not be meant as one")
