"""What the words of a header say that a column of rates holds.

No vocabulary is complete, so each reading also gives the words that it did not understand.
"""

import re
import unicodedata
from typing import NamedTuple

from jaxrisk.io._tables.units import plain_words

_CHANCE = (
    r"(?:prob\w*|\w*wahrscheinlichkeit\w*|\w*sandsynlighed\w*|\w*sann[ao]\w+|\w*kans(?:en)?"
    r"|quotients?|quozient[ei]|prawdopodobienstwo)"
)
_SURVIVAL = (
    r"(?:surviv(?:al|ing|e|orship)|survie|supervivencia|sopravvivenza|sobrevivencia|przezycia"
    r"|ue?berlebens\w*|overlev(?:else|nad|ing)\w*)"
)
_DEATH = (
    r"(?:death|dying|mortalit\w+|mortalidade?|deces|morte|muerte|fallecimiento|zgonu"
    r"|sterb\w+|sterfte\w*|overlijden\w*|dod\w*)"
)

# In each vocabulary, the first meaning to claim a word has it.
LIFE = {
    "other": (
        r"(?:life )?expectan\w+|expectation(?: of life)?|\w*lebenserwartung|esperance|esperan[zc]a"
        r"|speranza|\w*levensverwachting|\w*levetid|\w*livslangd|\w*levealder|trwanie"
        r"|person years|years lived|annuity (?:factor|value)s?"
    ),
    "force": (
        r"central\w*|zentral\w*|force|fuerza|forza|hazard|\w*intensi[td]\w+|instantane\w*"
        r"|sterbeziffer\w*"
    ),
    "l": (
        rf"survivors|(?:number|cumulative) (?:of )?(?:{_SURVIVAL}|alive|living|lives)"
        r"|survival (?:function|curve)|s x|ue?berlebende\w*|survivants|supervivientes"
        r"|sopravviventi|sobreviventes|overlevende\w*|kvarlevande"
    ),
    "survival": _SURVIVAL,
    "q": (
        rf"{_CHANCE} (?:\w+ )?{_DEATH}|{_DEATH} {_CHANCE}"
        rf"|(?:sterbe|sterfte|overlijdens|dods){_CHANCE}"
        r"|dodsrisk\w*|mortality(?: rates?)?|sterblichkeit|(?:lapse|incidence)(?: rates?)?"
    ),
    "death rate": rf"death rates?|sterberaten?|sterftecijfers?|(?:taux|tas+[ao]|taxa) d. {_DEATH}",
    "count": (
        r"deaths|died|gestorbene|sterbefalle|todesfalle|defunciones|decessi|overledenen"
        r"|exposures?|exposed|population|bevolkerung"
    ),
}

_COMPOUNDED = r"(?:compound\w*|comp|convertible)"
CURVE = {
    "other": (
        r"discount factors?|df|(?:diskont\w*|abzinsungs)faktor\w*|facteurs?|factor(?:es|s)?"
        r"|fattor[ei]|prices?|deflators?"
    ),
    "par": r"par(?! an\b)|swap ?(?:rates?|satz|satze)",
    "forward": (
        r"\w*forward\w*|fwds?|fwrd|termin(?:s?rente|zins|satz|kurs)\w*|a term(?:e|ine)"
        r"|termijnrente"
    ),
    "spot": r"spot\w*|zero\w*|zc|kassa\w*|nul+[ck]o?upon\w*|comptant",
    "continuous": (
        r"continu\w*|cont|cts|c ?c|stetig\w*|kontinu\w+|force(?: of interest)?|instantane\w*"
        r"|\w*intensit\w+"
    ),
    **{
        str(count): rf"{often} {_COMPOUNDED}|{_COMPOUNDED} {often}"
        for count, often in [
            (2, r"(?:semi ?annual(?:ly)?|half ?yearly)"),
            (4, "quarterly"),
            (12, "monthly"),
        ]
    },
    "annual": r"(?<!semi )annual(?:ly)?|effective|effektiv\w*|jahrlich\w*|annuel\w*",
}

# These leave the meaning as it is: whose rates they are, their unit, and the small words.
_NEUTRAL = re.compile(
    r".|\w*\d\w*|n?[qlpmμ]x|mux?|rates?|values?|age|aged|years?|yearly|annual|one|table|base|basis"
    r"|(?:fe)?males?|(?:wo)?m[ae]n|both|sexes|total|all|unisex|persons|non|(?:non)?smokers?|alive"
    r"|manner|frauen|mannlich|weiblich|[hf][oe]mmes?|hombres|mujeres|maschi|femmine|mannen|vrouwen"
    r"|maend|menn|kvin[dn][eo]r|ultimate|select|best|estimate|period|cohort|lives|risk|free|rfr"
    r"|interest|yields?|curve|coupon|discount|zins\w*|rendite|rente|ranta|taux|tas+[ao]|tipo|interet"
    r"|eur|euro|usd|gbp|chf|dkk|sek|nok|va|ufr|no|with|without|up|down|compound\w*|annum|pa"
    r"|per|pro|cent|percent\w*|pct|(?:pro|per)?mille|bps?|points?|thousand|hundred|million|fraction"
    rf"|decimal|of|in|the|at|for|and|to|de|en|im|di|der|des|du|la|{_CHANCE}|{_DEATH}"
)


class Said(NamedTuple):
    meanings: list[str]  # In the vocabulary's order.
    unknown: list[str]


def read_header(label: str, vocabulary: dict[str, str]) -> Said:
    text = unicodedata.normalize("NFKD", plain_words(label).replace("ø", "o").replace("æ", "ae"))
    text = " ".join(
        re.findall(r"[^\W_]+", "".join(x for x in text if not unicodedata.combining(x)))
    )
    text, meanings = re.sub(r"\bin force\b", "inforce", text), []
    for meaning, words in vocabulary.items():
        text, count = re.subn(rf"\b(?:{words})\b", " ", text)
        meanings += [meaning] * bool(count)
    return Said(meanings, [word for word in text.split() if not _NEUTRAL.fullmatch(word)])
