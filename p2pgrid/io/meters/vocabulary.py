"""What operators call things, as data. To read another export, add its words or its layout here.

Patterns are matched against `words_of(title)`: lower case, without accents, parted by spaces.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """`factor` converts to kWh if the unit is one of energy, and else to kW."""

    name: str
    factor: float
    is_energy: bool


UNITS = {
    "kwh": Unit("kWh", 1.0, is_energy=True),
    "wh": Unit("Wh", 1e-3, is_energy=True),
    "mwh": Unit("MWh", 1e3, is_energy=True),
    "kw": Unit("kW", 1.0, is_energy=False),
    "w": Unit("W", 1e-3, is_energy=False),
    "mw": Unit("MW", 1e3, is_energy=False),
}


def _any_of(*lines: str) -> re.Pattern[str]:
    """Whole words or phrases, parted by bars. A star stands for the rest of a word."""
    choices = "|".join(lines).replace("*", r"\w*")
    return re.compile(rf"\b(?:{choices})\b")


# The registers of IEC 62056 count imports as 1.x.y, and exports as 2.x.y.
DIRECTIONS = {
    "import": _any_of(
        "import*|consum*|conso|cons|usage|used|load|demand|offtake|from grid|purchased|bought",
        "*verbrauch*|*bezug*|*verbruik*|afname|levering|geleverd|consomm*|soutir*|prelev*",
        "ae|forbrug|forbruk|forbrukning|kulutus|pobor|pobran*|odber|spotreba",
        "a plus|(?:1 [01] )?1 (?:8|9|29) [0-4]",
    ),
    "export": _any_of(
        "export*|inject*|feed in|feedin|to grid|generat*|produc*|produk*|produz*|surplus",
        "return*|sold|solar|pv|*einspeis*|*erzeugung*|terug*|opwek*|vertid*|excedent*",
        "generac*|inyec*|injec*|immess*|as(?= kwh)|oddan*|dodavka|vyroba|tuotanto",
        "a minus|(?:1 [01] )?2 (?:8|9|29) [0-4]",
    ),
}
# Imports that are measured at the connection, and output that is measured at the plant behind it.
FROM_GRID = _any_of("import*|offtake|from grid|purchased|bought|*bezug*|afname|soutir*")
AT_PLANT = _any_of("generat*|generac*|produc*|produk*|produz*|solar|pv|*erzeugung*|opwek*")
TO_GRID = _any_of("export*|inject*|feed in|feedin|to grid|surplus|sold|*einspeis*|terug*")
# One direction may be split over the registers of a tariff, which add up.
TARIFF = _any_of(
    r"tariff \w\w",
    "t[1-4]|(?:tariff?|rate) ?[1-4]|day|night|(?:off|on) ?peak|peak|shoulder|low|high|normal",
    "controlled load|dag|nacht|dal|piek|laag|hoog|normaal|tag|ht|nt|jour|nuit|hp|hc",
    "(?<=[12] 8 )[1-4]",
)
# Series that are no flow of active energy through the connection.
OTHER_QUANTITY = _any_of(
    "costs?|prices?|charge|eur|gbp|usd|chf|kosten|preis|prijs|prix|cout|precio|coste|importe",
    "k?varh?|k?vah?|reacti*|reattiv*|blind*|capaciti*|inducti*|volt*|spannung|current|ampere*",
    "frequency|hz|power factor|max|maxim*|minim*|piekvermogen|temp|temperat*|weather|co2|percent",
    "gas|m3|therms?|water|qualit*|status|flag|valid*|vraisemblance|notes?|comments?",
    "autocons*|self consum*|eigenverbrauch|eigendeckung|restnetzbezug|duration|pas|postcode",
    "capacity|serial",
)
# Titles of the column that names the meter. The connection comes before the device, which may be
# exchanged within a file.
METER_TITLES = (
    _any_of(
        "ean(?: code)?|code ean|mprn|mpan|cups|nmi|pod|(?:identifiant )?prm|pdl|gsrn|cpe|icp",
        "metering ?point(?: ?id)?|za?e?hlpunkt*|malo(?: id)?|usage point(?: id)?",
    ),
    _any_of(
        "(?:meter|customer|household|house|home|site|building|member)(?: ?(?:id|name|no|number))?",
        "id|lclid|entity id|za?e?hler(?:nummer)?|compteur|contador|meter serial number",
    ),
)
REGISTER_TITLE = _any_of(
    "register|registre|(?:energy ?|flow )?direction|(?:energie)?richtung|richting|read type|type",
    "channel|obis(?: code)?|metercode|grandeur metier|consumption category|tariff?",
)
UNIT_TITLE = _any_of("units?|uom|unit of measure*|einheit|eenheid|unite|unidad|unita|enhed|enhet")
RUNNING_TOTAL = _any_of(
    "cumul*|kumul*|za?e?hlerstand*|meterstand*|counter|(?:1 [01] )?[12] 8 [0-4]"
)
START_TITLE = _any_of("start*|begin*|from|von|ab|van|debut|desde|inicio|inizio|fra")
# The column that counts a day's periods from 1, beside the column of dates.
COUNT_TITLE = _any_of("hour|hora|ora|heure|stunde|uur|period|periodo|interval|he|hour ending")
# A line of a preamble with these words is about the readings, and not, say, a contract's power.
ABOUT_READINGS = _any_of("values?|readings?|units?|*werte|waarden|valeurs|valores|valori")
NET = _any_of("net|netto|saldo|balance")
TOTAL = _any_of("totals?|sum|summe|gesamt|totaal|totale|mm")
# A status that explains an empty cell as no energy at all.
NO_FLOW = _any_of("geen verbruik|no consumption|pas de consommation|aucune consommation")
# Words that describe a reading, and so are no part of a meter's name.
FILLER = _any_of(
    "values?|volume|read|readings?|energy|energie|energia|electric*|power|active|actief|activa",
    "attiva|net|grid|meter|total|interval|quantity|amount|average|mean|in|of|de|per|wert|messwert",
    "menge|leistung|strom|gemessene?r?|stroom|waarde|valeur|puissance|moyenne|valor|valore|hh",
    "|".join(UNITS),
)
# These say a direction, but belong to a name: "Consumer A" and "Producer A" are two meters.
_PARTY = _any_of("consumer|producer|generator|verbraucher|erzeuger")
# Directions and tariffs of several words, as they are written.
_PHRASE = re.compile(
    r"(?:from|to)[ _]grid|feed[ _-]in|off[ _-]peak|(?:tariff?|rate)[ _][1-4]\b|controlled load"
    r"|(?:1-[01]:)?\b[12]\.(?:8|9|29)\.[0-4]\b|\bA[+-](?!\w)|^AS(?=_kWh)"
    r"|^electricity [12]\b|\([^)]*tariff\)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """What an operator's files mean without saying it. They are known by all their `titles`."""

    name: str
    titles: tuple[str, ...]
    stamps: str | None = None
    date_order: str | None = None
    # Columns that repeat or split up what another column holds.
    derived: re.Pattern[str] | None = None


LAYOUTS = (
    Layout(
        "EDA",
        ("meteringpointid", "metercode"),
        stamps="start",
        derived=_any_of("anteil|teilnahmefaktor|*uberschuss*|*ueberschuss*"),
    ),
    Layout("Enedis", ("identifiant prm", "horodate", "valeur"), stamps="end"),
    Layout(
        "Datadis",
        ("cups", "fecha", "hora"),
        stamps="end",
        date_order="day_first",
        derived=_any_of("generada"),
    ),
    Layout("ESB Networks", ("mprn", "read value"), date_order="day_first"),
    Layout("Fluvius", ("van datum", "register", "volume"), date_order="day_first"),
    Layout("Fluvius", ("from date", "register", "volume"), date_order="day_first"),
    Layout("Enel", ("giorno",), date_order="day_first"),
)
UNKNOWN_LAYOUT = Layout("", ())
# The letter that begins an NMI's suffix in NEM12. The others stand for reactive or check meters.
NEM12_DIRECTIONS = {"E": "import", "B": "export"}
# Codes in a column of registers, for a direction and a tariff. These are Ausgrid's.
REGISTER_CODES = {"gc": "import normal", "cl": "import controlled load", "gg": "export"}


@lru_cache(maxsize=4096)
def words_of(title: str) -> str:
    """`energiaVertida_kWh` gives "energia vertida kwh", and `A+` gives "a plus"."""
    text = re.sub(r"\bA\+|\+A\b", " a plus ", title)
    text = re.sub(r"\bA-(?!\w)|(?<!\w)-A\b", " a minus ", text).replace("%", " percent ")
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]|KWH?\b|KWh)", " ", text)
    text = re.sub(r"(?<=[a-z]{2})(?=kWh?\b)", " ", text)
    letters = unicodedata.normalize("NFKD", text.lower())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", plain))


def units_in(title: str) -> set[Unit]:
    """A lone W counts only as the last word or in brackets, as it may well be part of a name."""
    title = re.sub(r"(?i)wh/h\b", "W", title)  # Energy per hour is a power.
    words = words_of(title).split()
    has_watts = words[-1:] == ["w"] or re.search(r"[(\[]W[)\]]", title)
    return {UNITS[word] for word in words if word in UNITS and (word != "w" or has_watts)}


def directions_in(title: str) -> set[str]:
    words = words_of(title)
    return {name for name, pattern in DIRECTIONS.items() if pattern.search(words)}


def meter_rank(title: str) -> int | None:
    """0 for a connection's ID, 1 for another name of a meter, and None for any other title."""
    words = words_of(title)
    return next((k for k, pattern in enumerate(METER_TITLES) if pattern.fullmatch(words)), None)


def name_in(title: str) -> str:
    """What is left of a title without its unit, direction and tariff: "" if it names no meter."""
    bare = _without(title, (RUNNING_TOTAL, *DIRECTIONS.values(), TARIFF, FILLER))
    if not bare:
        return ""
    # "High Street" and "Low Street" are two meters, and so are "PV 1" and "Consumption 1".
    is_numbered = bare.isdigit() and not re.search("import|export", title.lower())
    if directions_in(title) and not is_numbered:
        return bare
    return _without(title, (_any_of("|".join(UNITS)),)) if units_in(title) else title


def _without(title: str, patterns: tuple[re.Pattern[str], ...]) -> str:
    """The title as it is written, less each word or phrase that the patterns match."""
    text = _PHRASE.sub(" ", title) if TARIFF in patterns else title

    def kept(word: re.Match[str]) -> str:
        rest = words_of(word[0])
        if _PARTY.fullmatch(rest):
            return word[0]
        for pattern in patterns:
            rest = pattern.sub("", rest)
        return word[0] if rest.strip() else ""

    text = re.sub(r"[^\W_]+", kept, text)
    text = re.sub(r"\(\W*\)|\[\W*\]", "", text)
    return " ".join(text.split()).strip(" _-:/,.")
