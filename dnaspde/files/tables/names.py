"""What a column's heading says of it."""

import re
import shlex
import unicodedata
from collections.abc import Sequence

# These match a heading's stem. Of an axis's names, the earlier is preferred.
AXIS_NAMES = (("x", "easting", "east"), ("y", "northing", "north"), ("z", "elevation"))
# Such as "Xlocation in meter" and "UTM_X". They count where the plain names do not suffice.
LONG_AXIS_NAMES = tuple(
    rf"((utm|point|coord|pos)[ _.]?)?({'|'.join(names)})([ _.]?(loc|location|pos|utm))?"
    r"([ _.](m|km|ft)| in .*)?"
    for names in AXIS_NAMES
)
LONGITUDE, LATITUDE = GLOBE_NAMES = tuple(
    rf"(.*[ _.]|decimal|gps)?({names})([ _.].*)?"
    for names in ("longitude|long?|lng", "latitude|lat")
)
VALUE_NAMES = ("value", "values", "val")
NOISE_NAMES = ("noise",)

# A column of these names is never the values, unless the user says so.
LABEL_NAME = re.compile(r"(.*[ _])?(id|no|nr|number|index)\.?|#|name|node|cell|well|borehole|")
RECORD_NAME = re.compile(r"(object|[fog]|bh|hole|well|site|point|station|sample)id_?|unnamed: \d+")
# And one of these only if nothing else is.
LIKELY_LABEL_NAME = re.compile(r"(.*[ _.])?(station|site|sample|point|hole|row|record|label|name)")

UNIT = re.compile(r"\s*[(\[].*[)\]]$|[ _]?coord(inate)?$")
DEGREES = re.compile(r"°|\bdeg(rees?)?\b", re.IGNORECASE)


def plain(name: str) -> str:
    """Return a name in lower case."""
    return unicodedata.normalize("NFC", name).casefold().strip()


def stem(heading: str) -> str:
    """Return a heading in lower case, and without its unit."""
    return UNIT.sub("", plain(heading).removeprefix("#").strip()) or plain(heading)


def first_word(heading: str) -> str:
    """Return the name in a heading such as "V variable, concentration in ppm"."""
    return re.split(r"[\s,:]", stem(heading))[0]


def is_named(heading: str, *patterns: str) -> bool:
    """Tell whether a heading has one of these names."""
    return re.fullmatch("|".join(patterns), stem(heading)) is not None


def names_an_axis(heading: str) -> bool:
    """Tell whether a heading is that of any coordinate."""
    return is_named(heading, *LONG_AXIS_NAMES, "longitude|long?|lng|latitude|lat")


def coordinates_flag(headings: Sequence[str]) -> str:
    """Write the flag that names these columns, for a message."""
    names = [first_word(heading) if "," in heading else heading for heading in headings]
    return f"--coordinates {shlex.quote(','.join(names))}"
