"""The words by which names and headings speak of quantities. They are the weakest evidence."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from xsynth.record.meaning import kinds
from xsynth.record.meaning.kinds import KINDS, Kind


class Quantity(NamedTuple):
    """What is measured. Two variables of one kind, such as wind and sunlight, can differ in it."""

    name: str
    kinds: tuple[Kind, ...]  # the first that the units allow is taken
    words: str = ""
    # These could as well name a place or a column of codes, so they count only beside known units.
    abbreviations: str = ""
    days: str = ""  # how it is made daily, if not as its kind is
    accumulates: bool = False  # whether an amount of it is summed, though its kind is not
    radiant: bool = False  # whether it is energy that arrives or leaves
    follows_sun: bool = False  # whether it is nil at night, and at most that of a clear day
    follows_heat: bool = False  # whether a warmer climate would change it
    part_of: str = ""  # the quantity whose change it may take, for want of its own


UNKNOWN = Quantity("", ())

QUANTITIES = {
    quantity.name: quantity
    for quantity in (
        Quantity(
            "precipitation",
            (kinds.PRECIPITATION,),
            """precipitation precip prec prcp pcp ppt pr p tp rr rain rainfall niederschlag pluie
            lluvia chuva precipitacao precipitacion""",
            "pre prc prlp prectot prectotcorr neerslag precipitations",
        ),
        Quantity(
            "snowfall", (kinds.PRECIPITATION,), "snow snowfall prsn", "sf", part_of="precipitation"
        ),
        Quantity("new snow", (kinds.POSITIVE,), days="storms", accumulates=True),
        Quantity(
            "flow",
            (kinds.FLOW,),
            """flow flows streamflow discharge q qobs runoff inflow inflows outflow release releases
            spill baseflow mrro abfluss durchfluss debit débit caudal vazao vazão""",
        ),
        Quantity(
            "other inflow",
            (kinds.FLOW,),
            "melt snowmelt recharge infiltration drainage throughfall gain gains",
        ),
        Quantity(
            "evaporation",
            (kinds.LOSS,),
            "evaporation evap evapotranspiration transpiration sublimation et pet aet eto",
            "e ev pev etp etr eta etc etref evspsbl evspsblpot verdunstung evaporacion",
            follows_heat=True,
        ),
        Quantity(
            "demand",
            (kinds.LOSS,),
            "loss losses withdrawal diversion demand",
            "demands withdrawals diversions abstraction irrigation consumption seepage pumping",
        ),
        Quantity("change", (kinds.SIGNED,), "change", "tendency increment", accumulates=True),
        Quantity(
            "storage", (kinds.STORE,), "storage stored stor content contents pool moisture", "mrso"
        ),
        Quantity("snowpack", (kinds.STORE,), "swe snwd wteq wesd snd snw snowpack snowdepth"),
        Quantity("vapour", (kinds.STORE,), "vapour vapor precipitable prw tcw tcwv pwat iwv"),
        Quantity(
            "level",
            (kinds.LEVEL, kinds.STORE),
            """level levels stage elevation elev wse wsel altitude head wasserstand niveau nivel
            cota""",
        ),
        Quantity(
            "temperature",
            (kinds.TEMPERATURE,),
            "temperature temp t tas tasmin tasmax tmin tmax tavg tmean tobs maxt mint",
            "ta tn tx tg tm tmn tmx tair temperatur temperatura",
        ),
        Quantity("dew point", (kinds.TEMPERATURE,), "", "dew dewp dewpoint tdew tdps td"),
        Quantity("temperature range", (kinds.POSITIVE,), "", "dtr tasrange trange"),
        Quantity("air pressure", (kinds.LEVEL,), "pressure"),
        Quantity("vapour pressure", (kinds.POSITIVE,), "vp", "vpd vap ea es"),
        Quantity("wind", (kinds.POSITIVE, kinds.DIRECTION), "wind", "gust ws wspd windspeed"),
        Quantity("wind component", (kinds.SIGNED,), "", "u v ua va uas vas uwnd vwnd"),
        Quantity(
            "humidity", (kinds.SHARE, kinds.POSITIVE), "humidity hurs hursmin hursmax huss rh"
        ),
        Quantity("cloud", (kinds.SHARE,), "cloud", "clt tcc"),
        Quantity(
            "sunlight",
            (kinds.POSITIVE, kinds.SHARE),
            "radiation srad radn sun sunlight sunshine rsds",
            "solar shortwave ssrd ghi sw",
            radiant=True,
            follows_sun=True,
        ),
        Quantity("radiation", (kinds.POSITIVE,), "", "rlds longwave strd lw", radiant=True),
        Quantity("duration", (kinds.POSITIVE, kinds.SHARE), "dayl frost duration"),
        Quantity("direction", (kinds.DIRECTION,), "direction wdir wdf windrichtung", "dir wd dd"),
    )
}

Vocabulary = Mapping[str, Quantity]
_MEANINGS = {word: quantity for quantity in QUANTITIES.values() for word in quantity.words.split()}
_ABBREVIATED = {word: q for q in QUANTITIES.values() for word in q.abbreviations.split()}
EVERY_WORD = _MEANINGS | _ABBREVIATED
# With no units to back it, an abbreviation must be too long to be a code or a gauge's initials.
WORDS_WITHOUT_UNITS = _MEANINGS | {word: q for word, q in _ABBREVIATED.items() if len(word) > 3}
# In a river's units, a lone letter is the name of a gauge.
WORDS_OF_RIVERS = {word: quantity for word, quantity in EVERY_WORD.items() if len(word) > 1}
# These mean something else than their words do alone.
_PHRASES = {
    r"(reservoir|lake)[ _]volume": "storage",
    r"snow[ _]on[ _](the[ _])?gr(ou)?nd": "snowpack",
    r"water[ _]use": "demand",
    r"long[ _-]wave": "longwave",
    r"short[ _-]wave": "shortwave",
    r"precip(itation)?[ _]increment": "precipitation",
}
_STREAMS = {"creek", "river", "brook", "fork", "run"}
_EXTENTS = {"depth", "height", "thickness", "equivalent", "amount", "cover", "pack"}
# Words that may stand beside a quantity's without making a heading the name of a place.
_QUALIFIERS = _EXTENTS | set(
    """value values val va result data volume original corrected calculated daily monthly mean
    total sum avg average obs observed min max minimum maximum water air river gage gauge potential
    accumulated of""".split()  # noqa: SIM905
)
_PLACES = {"gage", "gauge", "river", "water", "head", "pool", "of"}  # by themselves
# The words that are run together in names such as 'tempmax' and 'sealevelpressure'.
_PIECES = {word for word in (*EVERY_WORD, *_QUALIFIERS, "speed", "sea") if len(word) > 2}
_FLAGS = {"flag", "flags", "qc", "qa", "qflag", "mflag", "quality", "cd", "code", "bnds", "bounds"}
_TABLE_FLAGS = _FLAGS | set(
    """codes qn qcode sflag qf qual qualifier qualifiers sym symbol symbole grade approval approved
    status attributes remark remarks comment comments note notes source interpolation estimated
    provisional consistencia version revision valid validity
    completeness count id ind indicator nu number type duration""".split()  # noqa: SIM905
)
_COUNTED = r"(stn|stations?|gau?ges?|obs|observations?|samples?)"
CALENDAR_PARTS = {
    "year": r"year|yr|yyyy|year_nu|jahr|annee|année|año|ano|water_?year|wy",
    "month": r"month|mon|mo|mnth|mm|month_nu|monat|mois|mes",
    "day": r"day|dd|dy|da|day_nu|tag|jour|dia|día",
    "doy": r"doy|day_?of_?year|jday|julian_?day|yday",
    "hour": r"hour|hr|hh",
    "minute": r"minute|mi",
}
# In a name, as in tasmin, maxtp, tx and mn2t; and in prose, where "10-min" is no minimum.
_IN_NAMES = {
    "minimum": r"min(imum|t)?(?![a-z])|^min(?!ut|er)|^tm{0,2}n(?![a-z])|^mn2t",
    "maximum": r"max(imum|t)?(?![a-z])|^max|^tm{0,2}x(?![a-z])|^mx2t",
}
_IN_PROSE = {"minimum": r"\b(minimum|lowest|min)\b", "maximum": r"\b(maximum|highest|max)\b"}
_INSTRUMENT_HEIGHT = re.compile(r"(?i)(?<!\d)\d{1,3}\s?m(?![a-z\d])")  # as in wind_speed_10m
_MINUTES = re.compile(r"\d\s?[-_ ]?min(ute)?s?(?![a-z])")


def words_of(text: object) -> list[str]:
    """In lower case, split at every mark, digit and inner capital."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))
    return re.findall(r"[^\W\d_]+", spaced.lower())


def spelled_out(name: str) -> str:
    """In lower case, without accents, and with a blank between words that were run together."""
    letters = unicodedata.normalize("NFKD", name)
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    # One small letter before a capital is no word, as in pH.
    spaced = re.sub(r"(?<=[A-Za-z][a-z])(?=[A-Z])", " ", plain).lower()
    spaced = re.sub(r"[a-z]{6,}", lambda word: _parted(word[0]), spaced)
    for phrase, meaning in _PHRASES.items():
        spaced = re.sub(rf"(?<![a-z]){phrase}(?![a-z])", meaning, spaced)
    return spaced


def _parted(word: str) -> str:
    """Only a word that is wholly made of known ones is parted, so Windsor stays a place."""
    pieces = _pieces_of(word)
    return " ".join(pieces) if set(pieces) & set(EVERY_WORD) - _PLACES else word


def _pieces_of(word: str) -> list[str]:
    if word in _PIECES:
        return [word]
    for cut in range(len(word) - 1, 0, -1):
        if word[:cut] in _PIECES and (rest := _pieces_of(word[cut:])):
            return [word[:cut], *rest]
    return []


def named_in(
    text: object, allowed: Collection[Kind] = KINDS.values(), meanings: Vocabulary = _MEANINGS
) -> Quantity | None:
    """The quantity of an `allowed` kind that a name speaks of, by whole words.

    The last such word decides, as in 'Rain Lake storage', but not one that follows a comma or an
    'at', as in 'Stage at Rain Lake'.
    """
    for clause in re.split(r"(?i)[,;:(@]|[ _](?:at|near|in|from|above|below)[ _]", str(text)):
        quantity, words = None, words_of(clause)
        for before, word in zip(["", *words], words, strict=False):
            named, earlier = meanings.get(word), meanings.get(before)
            if before in ("snow", "water") and word in _EXTENTS and _is_stored(words):
                named = _stored(before, word)
            elif word in _STREAMS and earlier not in (None, QUANTITIES["flow"]):
                quantity = None  # It is part of a name, as in Pool Creek.
            elif word == "level" and earlier and kinds.PRECIPITATION in earlier.kinds:
                continue
            if named and set(named.kinds) & set(allowed) and (len(word) > 2 or quantity is None):
                quantity = named
        if quantity is None and (extent := {"height", "thickness"} & set(words)):
            quantity = _stored("water", extent.pop())
        if quantity and set(quantity.kinds) & set(allowed):
            return quantity
    return None


def _stored(substance: str, extent: str) -> Quantity:
    if substance == "snow":
        return QUANTITIES["snowpack"]
    return QUANTITIES["level" if extent == "height" else "storage"]


def _is_stored(words: list[str]) -> bool:
    """Whether a depth of snow or water lies on the ground, rather than falls."""
    named = (_MEANINGS[word] for word in words if word != "snow" and word in _MEANINGS)
    moving = any(quantity.kinds[0].accumulates or quantity.name == "change" for quantity in named)
    return not moving and not {"new", "fresh"} & set(words)


def statistic_in(name: str, long_name: str) -> str:
    """'minimum' or 'maximum', if a name or a description says so."""
    for text, patterns in ((name, _IN_NAMES), (long_name, _IN_PROSE)):
        text = _MINUTES.sub(" ", text.lower())
        for statistic, pattern in patterns.items():
            if re.search(pattern, text):
                return statistic
    return ""


def stem_of(name: str) -> str:
    """What the names of a minimum, a mean and a maximum have in common."""
    return re.sub(r"(?i)(min|max)(imum)?|mean|avg|(?<=^t)[nxg]$|[\W_]", "", name).lower()


def is_only_a_quantity(heading: str) -> bool:
    """Whether a heading says what was measured, and not where."""
    heading = _INSTRUMENT_HEIGHT.sub(" ", heading)
    words, numbered = words_of(heading), re.search(r"\d", heading)
    plain = all(word in _MEANINGS or word in _QUALIFIERS for word in words)
    return plain and not numbered and not set(words) <= _PLACES


def is_flag(name: object, *, in_table: bool = False) -> bool:
    """Tables have many more kinds of flag, and their values are looked at too."""
    words = words_of(name)
    return bool(_TABLE_FLAGS & set(words) if in_table else _FLAGS & set(words[-1:]))


def is_count(name: object, attrs: Mapping[Any, Any]) -> bool:
    """Whether a variable says how many stations or observations stand behind another."""
    told = " ".join(
        str(attrs.get(key, "")) for key in ("standard_name", "long_name", "description")
    )
    by_name = re.fullmatch(rf"(?i)stn|count|(n|num|number|no)_?(of_)?{_COUNTED}", str(name))
    unitless = str(attrs.get("units", "")).strip().lower() in ("", "1", "-", "count", "none")
    return bool((by_name and unitless) or re.search(rf"(?i)number[ _]of[ _]{_COUNTED}\b", told))


def is_calendar_part(name: object) -> bool:
    """Names of two letters do not count: they are as likely a variable's."""
    patterns = *CALENDAR_PARTS.values(), "date|datesec"
    text = str(name).lower()
    return len(text) > 2 and any(re.fullmatch(pattern, text) for pattern in patterns)
