"""Telling a comment that describes a table from one that only mentions a unit or a frame in passing."""

import re
from collections.abc import Iterable

_HISTORY = re.compile(
    r"\b(?:convert|precess|transform|deriv|origin(?=al)|former|previous|earlier|used to|made from|instead|rather than"
    r"|(?:was|were|not|old|see)\b)",
    re.I,
)
_OTHER_THINGS = re.compile(
    r"\b(?:name[sd]?\b|designat|diam|accura|precis|err(?:ors?)?\b|uncertain|toleran|rms\b"
    r"|bands?\b|wave(?:s|bands?|lengths?)?\b|observing|potential)",
    re.I,
)
# What follows these is said of the places, as in "name x y [cm]", unless they belong to another thing's words.
_PLACES = r"(?:positions?|coordinates?|configuration|layout|east|north|[xyz]|dec)\W*$"
_ABOUT_PLACES = re.compile(rf"\b{_PLACES}", re.I)
_OF_PLACES = re.compile(rf"\b(?:of|in|on|from|for)\s.*\b{_PLACES}", re.I)
_CONVERTED_TO = re.compile(r"\b(?:convert|precess|transform).*\b(?:in)?to\s+$", re.I)
# These words make no aside where they list another column, name a band, or say that the values were measured.
_COLUMN = r"(?:diam\w*|names?|errors?|uncertaint\w+)"
_HARMLESS = re.compile(
    rf"\band\s+(?:dish\s+|their\s+)?{_COLUMN}|\b{_COLUMN}\s+and\b|\b(?:[b-z]|k[au])[- ]band\b|\bband[- ]powers?\b"
    r"|\b(?:was|were)\s+(?:measured|surveyed)\b",
    re.I,
)
# Nor do these after the statement, where they say where the values came from, or how good they are.
_REMARK = re.compile(
    r"\b(?:convert|precess|transform|deriv|made)\w*\s+from\b|\bfrom\s+(?:the\s+)?(?:original|old|earlier|previous)\b"
    r"|\bsee\b|\brather than\b|\binstead of\b|\(not\b|\baccurate to\b"
    r"|\bwith\s[\w\s.]*?\b(?:accura|precis|error|uncertain|toleran)",
    re.I,
)


def mentions(pattern: re.Pattern[str], notes: Iterable[str]) -> tuple[list[re.Match[str]], list[re.Match[str]]]:
    """The matches in comments that describe the table, and those in asides.

    "Positions in cm" and "precessed to B1950" describe the table. "Diameters in cm" and "precessed from B1950" are
    asides, which a reader must not follow.
    """
    statements: list[re.Match[str]] = []
    asides: list[re.Match[str]] = []
    for note in notes:
        for clause in re.split(r";|[.,]\s", note):
            for match in pattern.finditer(clause):
                is_aside = _is_aside(clause[: match.start()], clause[match.end() :])
                (asides if is_aside else statements).append(match)
    return statements, asides


def _is_aside(before: str, after: str) -> bool:
    """From the words of its clause on each side of a mention."""
    if _CONVERTED_TO.search(before):
        return False
    context = _HARMLESS.sub("", f"{before} {_REMARK.sub(' ', after)}")
    is_about_places = _ABOUT_PLACES.search(before) and not _OF_PLACES.search(before)
    return bool(_HISTORY.search(context) or (_OTHER_THINGS.search(context) and not is_about_places))
