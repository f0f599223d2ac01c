"""The words that bear on the mesh. A deck may cut each to any start that no other shares."""

from collections.abc import Sequence

# These create or move nodes or elements, in ways that are not followed here.
REFUSED_KEYWORDS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "SYMMETRICMODELGENERATION"),
)
# For each keyword without its blanks, the shortest start that tells it from Abaqus's others.
SHORTEST_STARTS = {
    "NODE": "NOD",
    "ELEMENT": "ELEM",
    "NSET": "NS",
    "ELSET": "ELS",
    "SURFACE": "SUR",
    "SYSTEM": "SYS",
    "PART": "PART",
    "INSTANCE": "INS",
    "ENDPART": "ENDP",
    "ENDINSTANCE": "ENDI",
    "INCLUDE": "INCL",
    "NGEN": "NG",
    "NFILL": "NF",
    "NCOPY": "NC",
    "NMAP": "NM",
    "ELGEN": "ELG",
    "ELCOPY": "ELC",
    "IMPORT": "IMPO",
    "SYMMETRICMODELGENERATION": "SYMMETRICM",
}
PLURALS = {"NODES": "NODE", "ELEMENTS": "ELEMENT"}  # CalculiX looks only at a keyword's start

PARAMETERS = {
    "NODE": ("NSET", "SYSTEM", "INPUT", "FILE"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT", "FILE", "OFFSET"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP", "TRIM"),
    "PART": ("NAME",),
    "INSTANCE": ("NAME", "PART", "LIBRARY"),
}
VALUES = {
    ("SURFACE", "TYPE"): ("ELEMENT", "NODE"),
    ("SURFACE", "COMBINE"): ("UNION",),
}


def full_keyword(written: str, has_content: bool) -> str:
    """Spell a keyword out, in upper case and without blanks.

    Raises:
        ValueError: It may or may not be one of the mesh's, and its card has content.
    """
    word = _squeezed(written)
    candidates = [keyword for keyword in SHORTEST_STARTS if word and keyword.startswith(word)]
    for keyword in candidates:
        if word.startswith(SHORTEST_STARTS[keyword]):
            return keyword
    if candidates and has_content:
        raise ValueError(f"*{word} is too short to tell whether it is *{candidates[0]}.")
    return PLURALS.get(word, word)


def full_parameter(keyword: str, name: str, value: str) -> tuple[str, str]:
    """Spell a parameter's name out, and its value if that is one of a few words."""
    name = _completed(name, PARAMETERS.get(keyword, ()), keyword)
    choices = VALUES.get((keyword, name))
    return name, _completed(value, choices, keyword) if choices else value


def any_start(word: str, shortest: int) -> str:
    """Return a pattern for the word, cut to no fewer than so many letters."""
    return f"(?:{'|'.join(word[:length] for length in range(len(word), shortest - 1, -1))})"


def _completed(written: str, choices: Sequence[str], keyword: str) -> str:
    word = _squeezed(written)
    candidates = [choice for choice in choices if word and choice.startswith(word)]
    if len(candidates) > 1:
        raise ValueError(f"{word} after *{keyword} may be {' or '.join(candidates)}. Write it out.")
    return candidates[0] if candidates else word


def _squeezed(written: str) -> str:
    return "".join(written.upper().split())
