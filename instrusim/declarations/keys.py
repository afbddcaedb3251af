"""Checked attrs fields. A plugin's fields are its TOML keys, so these are all the parsing that it needs.

Every maker takes `default` (None makes the key optional), `doc` (what `instrusim show` prints) and `group`
(keys of one group exclude each other).
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from astropy.units import Quantity, UnitBase

from instrusim.base.errors import InputError, located, suggest
from instrusim.declarations.added_keys import ADDED, is_offered
from instrusim.declarations.units import kind_of, parse_unit, shown, to_quantity

Shape = tuple[int | None, ...]
REQUIRED: Any = attrs.NOTHING


class FileText(str):
    """Text from a TOML file, which remembers the folder that a path in it is relative to."""

    folder: Path


def key(
    convert: Callable[[Any], Any],
    expects: str,
    *,
    default: Any = REQUIRED,
    doc: str = "",
    group: str = "",
    added: bool = False,
) -> Any:
    """A key whose value passes through `convert`, which raises InputError for what it cannot take.

    `added` marks one that a released base class has gained (see added_keys.py).
    """

    def converter(value: Any, owner: Any, attribute: Any) -> Any:
        if (value is None and default is None) or not is_offered(type(owner), attribute):
            return None
        with located(table=attribute.name):
            return convert(value)

    return attrs.field(
        default=default,
        converter=attrs.Converter(converter, takes_self=True, takes_field=True),
        eq=_comparable,
        metadata={"doc": doc, "expects": expects, "group": group, ADDED: added},
    )


def quantity(
    unit: UnitBase,
    *,
    positive: bool = False,
    minimum: float | None = None,
    within: tuple[str, str] | None = None,
    shape: Shape | None = (),
    **options: Any,
) -> Any:
    """A key that holds a Quantity. It also takes text such as "15 arcmin", and lists of either.

    Parameters
    ----------
    unit
        Values must be convertible to this astropy unit. They keep the unit that they were given in.
    positive
        Whether zero and less are refused.
    minimum
        The least value, in `unit`.
    within
        The least and the greatest value, as text such as ("1 GHz", "1 THz").
    shape
        () for one value, (2,) for a pair, (None, 2) for a list of pairs: None stands for any length. A shape of None
        allows any.
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """

    def convert(value: Any) -> Quantity:
        result = to_quantity(value, unit)
        result = result.reshape(_fitted_shape(result.shape, shape, value))
        with np.errstate(over="ignore"):  # what overflows is refused as not finite
            plain = result.to_value(unit)
        _check_range(plain, value, positive, minimum, None)
        if within:
            _check_within(plain, value, unit, within)
        result.setflags(write=False)
        return result

    return key(convert, _describe(kind_of(unit)[0], shape), **options)


def number(
    *,
    positive: bool = False,
    minimum: float | None = None,
    maximum: float | None = None,
    shape: Shape = (),
    **options: Any,
) -> Any:
    """A key that holds a plain, finite number, or nested tuples of them.

    Parameters
    ----------
    positive
        Whether zero and less are refused.
    minimum, maximum
        The least and the greatest value.
    shape
        () for one value, (2,) for a pair, (None, 2) for a list of pairs: None stands for any length.
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return _numeric(Real, "a number", shape, (positive, minimum, maximum), options)


def integer(*, minimum: int = 1, maximum: int = 2**63 - 1, shape: Shape = (), **options: Any) -> Any:
    """A key that holds a whole number, or a tuple of them.

    Parameters
    ----------
    minimum, maximum
        The least and the greatest value. By default zero is refused.
    shape
        () for one value, (2,) for a pair, (None, 2) for a list of pairs: None stands for any length.
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return _numeric(Integral, "a whole number", shape, (False, minimum, maximum), options)


def choice(*allowed: str, **options: Any) -> Any:
    """A key that holds one of a few words.

    Parameters
    ----------
    *allowed
        The words. Users may write them in either case.
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return key(lambda value: _one_of(value, allowed), " or ".join(map(shown, allowed)), **options)


def choices(*allowed: str, **options: Any) -> Any:
    """A key that holds a tuple of distinct words."""

    def convert(value: Any) -> tuple[str, ...]:
        words = tuple(_one_of(word, allowed) for word in (value if isinstance(value, list | tuple) else [value]))
        if not words or len(set(words)) < len(words):
            raise InputError(f"is {shown(value)}. List one or more of {', '.join(allowed)}, each once.")
        return words

    return key(convert, f"a list of {', '.join(map(shown, allowed))}", **options)


def flag(**options: Any) -> Any:
    """A key that holds true or false.

    Parameters
    ----------
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return key(lambda value: bool(_instance(value, bool | np.bool_, "true or false")), "true or false", **options)


def text(**options: Any) -> Any:
    """A key that holds any text.

    Parameters
    ----------
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return key(lambda value: str(_instance(value, str, "text in quotes")), "text", **options)


def column_names(**options: Any) -> Any:
    """A key that names the columns of a file, in order."""

    def convert(value: Any) -> tuple[str, ...]:
        names = re.findall(r"[^\s,\[]+(?:\s*\[[^\]]*\])?", value) if isinstance(value, str) else value
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise InputError(f"is {shown(value)}. Write a list of names in quotes, one for each column of the file.")
        return tuple(map(str, names))

    return key(convert, "a list of names", default=None, **options)


def path(**options: Any) -> Any:
    """A key that names an existing file, and holds its absolute Path.

    A relative path starts from the TOML file that gives it, or in Python from the working directory.

    Parameters
    ----------
    **options
        `default`, without which the key is required, and which makes it optional if it is None; `doc`, which help() and
        `instrusim show` print; and `group`, a name shared by keys of which an override displaces the others.
    """
    return key(to_path, "a path", **options)


def unit_name(like: UnitBase, **options: Any) -> Any:
    """A key that names the unit of another key's plain numbers."""
    kind, usual = kind_of(like)

    def convert(value: Any) -> UnitBase:
        unit = value if isinstance(value, UnitBase) else parse_unit(str(value))
        if unit is None or not unit.is_equivalent(like):
            raise InputError(f'is {shown(value)}, which is not the unit of {kind}. Write one such as "{usual}".')
        return unit

    return key(convert, f"the unit of {kind}", **options)


def to_path(value: Any) -> Path:
    """An existing file, relative to the TOML file that names it, or else to the working directory."""
    given = Path(_instance(value, str | Path, "a path in quotes"))
    folder = value.folder if isinstance(value, FileText) else Path.cwd()
    # A name may be too long for the system, or start with the ~ of a user who does not exist.
    with suppress(OSError, RuntimeError):
        given = given.expanduser()
        if (folder / given).is_file():
            return (folder / given).resolve()
        if (folder / given / "table.dat").is_file():
            raise InputError(
                f"is {shown(str(value))}, which is a folder in CASA's own format. Give a file: CASA's exportfits "
                "writes an image as FITS."
            )
    raise InputError(f"is {shown(str(value))}, but there is no file {folder / given}. Correct the path.")


def one_of_group(owner: Any, group: str, *, required: bool = True) -> str | None:
    """The name of the one key of `group` that is set."""
    names = [field.name for field in attrs.fields(type(owner)) if field.metadata.get("group") == group]
    given = [name for name in names if getattr(owner, name) is not None]
    if len(given) > 1:
        raise InputError(f"and {given[1]} exclude each other. Remove one of them.", given[0])
    if required and not given:
        raise InputError(f"is missing. Give one of: {', '.join(names)}.", names[0])
    return given[0] if given else None


def whole_if_exact(value: Any) -> Any:
    """A float such as 1e3 as the whole number that it is. Beyond 2⁵³ it may not be the number that was typed."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53 else value


def _numeric(kind: type, word: str, shape: Shape, limits: tuple[Any, Any, Any], options: dict[str, Any]) -> Any:
    expects = _describe(word, shape)

    def convert(value: Any) -> Any:
        try:
            items = np.array(None if isinstance(value, Quantity) else value, dtype=object)
        except ValueError:
            items = np.array(None)
        if items.ndim > len(shape) + 1:
            raise InputError(f"is {shown(value)}. Write {expects}.")
        if kind is Integral:
            for place in np.ndindex(items.shape):
                items[place] = whole_if_exact(items[place])
        if not all(isinstance(item, kind) and not isinstance(item, bool) for item in items.flat):
            raise InputError(f"is {shown(value)}. Write {expects}, with no unit or quotes.")
        items = items.reshape(_fitted_shape(items.shape, shape, value))
        if any(isinstance(item, int) and item.bit_length() > 1000 for item in items.flat):
            raise InputError(f"is {shown(value)}, which is too large. Give a smaller value.")
        _check_range(items.astype(float), value, *limits)
        return _tuples(items.astype(int if kind is Integral else float).tolist())

    return key(convert, expects, **options)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _fitted_shape(actual: tuple[int, ...], shape: Shape | None, value: Any) -> tuple[int, ...]:
    if shape is None:
        return actual
    if shape == (None,) and actual == ():
        return (1,)
    if len(actual) != len(shape) or any(n == 0 or m not in (None, n) for n, m in zip(actual, shape, strict=True)):
        raise InputError(f"is {shown(value)}. Write {_describe('one value', shape)}.")
    return actual


def _describe(word: str, shape: Shape | None) -> str:
    if shape is None:
        return f"{word}, or a list"
    if not shape:
        return word
    outer = "a list" if shape[0] is None else "a pair" if shape[0] == 2 else f"a list of {shape[0]}"
    if word == "one value" and len(shape) == 1:
        return f"{outer} of values"
    return f"{outer}, each {_describe(word, shape[1:])}"


def _check_range(values: Any, given: Any, positive: bool, minimum: float | None, maximum: float | None) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"is {shown(given)}, which is not finite. Give a finite value.")
    if positive and np.any(values <= 0):
        raise InputError(f"is {shown(given)}. It must be above zero.")
    if minimum is not None and np.any(values < minimum):
        raise InputError(f"is {shown(given)}. It must be at least {minimum:g}.")
    if maximum is not None and np.any(values > maximum):
        raise InputError(f"is {shown(given)}. It must be at most {maximum:g}.")


def _check_within(values: Any, given: Any, unit: UnitBase, within: tuple[str, str]) -> None:
    least, most = _limits(unit, within)
    if np.any(values < least) or np.any(values > most):
        raise InputError(f"is {shown(given)}. It must be between {within[0]} and {within[1]}: check its unit.")


@cache
def _limits(unit: UnitBase, within: tuple[str, str]) -> tuple[float, float]:
    least, most = (float(to_quantity(text, unit).to_value(unit)) for text in within)
    return least, most


def _one_of(value: Any, allowed: Sequence[str]) -> str:
    for word in allowed:
        if isinstance(value, str) and value.strip().lower() == word.lower():
            return word
    raise InputError(f"is {shown(value)}, which is unknown. {suggest(str(value), allowed)}")


def _instance(value: Any, kind: Any, expects: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"is {shown(value)}. Write {expects}.")
    return value


def _comparable(value: Any) -> Any:
    """Quantities have no hash and no single truth value; frozen objects need both."""
    if isinstance(value, Quantity):
        plain = value.si
        return plain.unit, plain.shape, plain.value.tobytes()
    if hasattr(value, "__contents__"):
        return value.__contents__()
    return tuple(sorted(value.items())) if isinstance(value, dict) else value
