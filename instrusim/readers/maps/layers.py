"""Telling by their names which columns or images of a sky file are T, Q and U."""

import re
from collections.abc import Sequence
from typing import Any

from attrs import frozen

from instrusim.base.errors import InputError, suggest
from instrusim.base.physics import STOKES
from instrusim.readers.maps.keys import SkyMap
from instrusim.readers.reading import Reading

_NOT_SKY = re.compile(
    r"MASK|HIT|OBS$|COV|VARIANCE|^I?N?V?_?VAR|ERR|SIGMA|^SIG$|RMS|STD|WEIGHT|^WG?H?T$|NOISE|^UNC(ERT.*)?$|CONF|CHI|FLAG"
    r"|^DQ$|EXPOSURE|COUNT|BEAM|^PSF$|INDEX|BETA|^SNR$|^ANG(LE)?$|^DIV$|FRAC|^[ITQU]{2}$|^[ITQU]VAR$|^[NW][ITQU]{2}$"
)
_FILLER = re.compile(r"STOKES|POLARI[SZ]ATION|POL$|^POL|MAP$|^MAP")
_LETTERS = {"I": "T", "TEMP": "T", "TEMPERATURE": "T", "INTENSITY": "T"} | {letter: letter for letter in "TQUVPEB"}
_GENERIC = re.compile(r"SIGNAL|SCI|SKY|DATA|IMAGE|MAP|CMB|FLUX|PRIMARY|SIMULATION")
_PLACEHOLDER = re.compile(r"(COLUMN|COL|C|F|FIELD|UNKNOWN|MAP|SIGNAL)?[ _]?\d")
_CURE = 'Name those that are sky with the keys T, Q and U, such as T = "{}", or choose one with the key extension.'


@frozen(eq=False)
class Layer:
    """A column of a table or a plane of an image, at `index` within the file's HDU `number`.

    `role` is a Stokes parameter, E or B, "other" for what is never sky, or "" if the name does not tell. The name is
    `plain` if it says no more than that: I_STOKES is, and I_STOKES_INP is not.
    """

    name: str
    role: str
    plain: bool
    number: int
    index: Any


def role_of(name: str) -> tuple[str, bool]:
    """A layer's `role`, and whether its name is `plain`."""
    words = re.findall(r"[A-Z]+|\d+", name.upper())
    if any(_NOT_SKY.search(word) for word in words):
        return "other", True
    words = [rest for word in words if (rest := _FILLER.sub("", word))]
    letters = {_LETTERS[word] for word in words if word in _LETTERS}
    if len(letters) > 1 and {"TEMP", "TEMPERATURE", "INTENSITY"} & set(words):
        letters.discard("T")  # as in Q_TEMPERATURE
    return (letters.pop(), len(words) == 1) if len(letters) == 1 else ("", False)


def extension_name(hdus: Any, number: int) -> str:
    """An HDU's name if that tells it from the others, and otherwise its number."""
    name = hdus[number].name
    return name if name and [hdu.name for hdu in hdus].count(name) == 1 else str(number)


def allowed_extensions(keys: SkyMap, hdus: Any) -> list[int]:
    """The numbers of the HDUs that the key extension leaves."""
    if keys.extension is None:
        return list(range(len(hdus)))
    wanted = str(keys.extension).upper()
    found = [number for number, hdu in enumerate(hdus) if wanted in (str(number), hdu.name.upper())]
    if not found:
        names = [extension_name(hdus, number) for number in range(len(hdus))]
        raise InputError(f'has no extension "{keys.extension}". {suggest(wanted, names)}')
    return found


def choose_layers(keys: SkyMap, layers: Sequence[Layer], kind: str, reading: Reading) -> dict[str, Layer]:
    """The layers that are T, Q and U, of which any may be absent. `kind` is "column" or "image"."""
    named = {stokes: name for stokes in STOKES if (name := getattr(keys, stokes)) is not None}
    if named:
        chosen = {stokes: _called(name, layers, kind) for stokes, name in named.items()}
        if len(set(chosen.values())) < len(chosen):
            raise InputError(f"is given the same {kind} for two of the keys T, Q and U. Give each its own.")
    else:
        chosen = _by_role(layers, kind, reading)
    if absent := [stokes for stokes in STOKES if stokes not in chosen]:
        reading.assume(f"{' = '.join(absent)} = 0")
    reading.leave(kind, (layer.name for layer in layers if layer not in chosen.values()))
    return {stokes: chosen[stokes] for stokes in STOKES if stokes in chosen}


def leave_extensions(hdus: Any, used: Sequence[int], reading: Reading) -> None:
    """Note every other HDU that holds data."""
    unused = (number for number, hdu in enumerate(hdus) if number not in used and hdu.header.get("NAXIS"))
    reading.leave("extension", (extension_name(hdus, number) for number in unused))


def described(chosen: dict[str, Layer]) -> str:
    """Such as "T (I_STOKES), Q and U"."""
    *first, last = (stokes if layer.name == stokes else f"{stokes} ({layer.name})" for stokes, layer in chosen.items())
    return f"{', '.join(first)} and {last}" if first else last


def _called(name: str, layers: Sequence[Layer], kind: str) -> Layer:
    found = [layer for layer in layers if layer.name.upper() == name.upper()]
    if not found:
        raise InputError(f'has no {kind} "{name}". {suggest(name, (layer.name for layer in layers))}')
    if len(found) > 1:
        raise InputError(f'has {len(found)} {kind}s called "{name}". Choose one with the key extension.')
    return found[0]


def _by_role(layers: Sequence[Layer], kind: str, reading: Reading) -> dict[str, Layer]:
    def refusal(problem: str, example: Layer) -> InputError:
        names = ", ".join(layer.name for layer in layers)
        return InputError(f"has the {kind}s {names}, and {problem}. {_CURE.format(example.name)}")

    chosen = {}
    for stokes in STOKES:
        found = [layer for layer in layers if layer.role == stokes]
        found = [layer for layer in found if layer.plain] or found
        if len(found) > 1:
            raise refusal(f"more than one may be {stokes}", found[0])
        if found:
            chosen[stokes] = found[0]
    if not {"Q", "U"} & set(chosen) and any(layer.role in ("E", "B") and layer.plain for layer in layers):
        raise refusal("maps of E and B cannot be observed", layers[0])

    unknown = [layer for layer in layers if not layer.role]
    if unknown and "T" not in chosen:
        numbered = [layer for layer in unknown if _PLACEHOLDER.fullmatch(layer.name.upper())]
        generic = [layer for layer in unknown if _GENERIC.fullmatch(layer.name.upper())]
        if kind == "column" and len(layers) == len(numbered) == 3 and len({layer.number for layer in layers}) == 1:
            reading.assume("the three columns are T, Q and U in that order (the keys T, Q and U overrule it)")
            return dict(zip(STOKES, layers, strict=True))
        alone = len(unknown) == 1 and not chosen
        if not (alone or (generic == unknown[:1] and not numbered)):
            raise refusal("their names do not tell which are T, Q and U", unknown[0])
        reading.assume(f"{unknown[0].name} is T")
        chosen["T"] = unknown[0]
    if not chosen:
        raise refusal("none is named as T, Q or U", layers[0])
    return chosen
