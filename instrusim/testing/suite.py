"""Running the checks that apply to a plugin."""

import tomllib
import traceback
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import attrs
import tomli_w
from attrs import frozen

from instrusim.base.errors import InputError, InstrusimWarning
from instrusim.campaign.catalogue import PLUGIN_KINDS
from instrusim.declarations.config import build, to_table
from instrusim.declarations.plugins import Plugin
from instrusim.hardware.instrument import Instrument
from instrusim.testing import analysis, correlators, hardware, observing
from instrusim.testing.methods import no_method_is_misspelt
from instrusim.testing.trials import Nonconformance, demand

_CHECKS: dict[str, list[Callable[[Any], None]]] = (
    hardware.CHECKS | correlators.CHECKS | observing.CHECKS | analysis.CHECKS
)


@frozen(repr=False)
class Report:
    """What the conformance checks found. Printing it gives a line for each check.

    Attributes
    ----------
    kind
        The kind of plugin, such as "dish" or "strategy".
    name
        That of its class, or of the instrument.
    findings
        For the name of each check, what is wrong, or None.
    """

    kind: str
    name: str
    findings: dict[str, str | None]

    @property
    def passed(self) -> bool:
        """Whether no check found a fault."""
        return not any(self.findings.values())

    def to_dict(self) -> dict[str, Any]:
        """`kind`, `name`, `passed` and `findings`, as plain values for JSON."""
        return {"kind": self.kind, "name": self.name, "passed": self.passed, "findings": self.findings}

    def __repr__(self) -> str:
        lines = [
            f"  {'FAIL' if fault else 'ok':4}  {name}" + (f"\n        {fault}" if fault else "")
            for name, fault in self.findings.items()
        ]
        return "\n".join([f"{self.kind} {self.name}: {'conforms' if self.passed else 'does not conform'}", *lines])


def check(plugin: Plugin | Instrument) -> Report:
    """Put an object through the checks for its kind, and report what they find.

    Parameters
    ----------
    plugin
        An instance of a plugin, or an Instrument. It need not be registered.
    """
    kinds: dict[str, type] = {**PLUGIN_KINDS, "instrument": Instrument}
    kind = next((kind for kind, base in kinds.items() if isinstance(plugin, base)), None)
    if kind is None:
        raise InputError(
            f"{plugin!r} is not an instance of a plugin. Give one of: {', '.join(b.__name__ for b in kinds.values())}."
        )
    findings = {}
    for each in (keys_survive_a_toml_file, no_method_is_misspelt, *_CHECKS[kind]):
        findings[each.__name__.replace("_", " ")] = _fault(each, plugin)
    return Report(kind, plugin.name if isinstance(plugin, Instrument) else type(plugin).__name__, findings)


def assert_conforms(plugin: Plugin | Instrument) -> None:
    """Raise an AssertionError that lists the faults, if `check` finds any. It is for a plugin's own tests.

    Parameters
    ----------
    plugin
        An instance of a plugin, or an Instrument. It need not be registered.
    """
    if not (report := check(plugin)).passed:
        raise AssertionError(repr(report))


def _fault(test: Callable[[Any], None], plugin: Any) -> str | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InstrusimWarning)
            test(plugin)
    except (Nonconformance, InputError) as error:
        return str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"It raised {type(error).__name__}: {error} ({Path(place.filename).name}, line {place.lineno})."
    return None


def _with_classes(stored: Any, original: Any) -> Any:
    """A stored table with each plugin's class in place of its name, so that none needs to be registered."""
    if not isinstance(stored, dict):
        return stored
    parts = original if isinstance(original, Mapping) else {name: getattr(original, name, None) for name in stored}
    table = {name: _with_classes(value, parts.get(name)) for name, value in stored.items()}
    return table | {"type": type(original)} if isinstance(original, Plugin) else table


def keys_survive_a_toml_file(plugin: Any) -> None:
    cls = type(plugin)
    fields = {field.name for field in attrs.fields(cls)} if attrs.has(cls) else set()
    loose = [
        name
        for name in getattr(plugin, "__dict__", {})
        if name not in fields and not name.startswith("_") and not hasattr(cls, name)
    ]
    demand(
        not loose,
        f"It holds {', '.join(loose)} outside attrs fields, so a stored campaign would lose that. Use @frozen.",
    )
    table = to_table(plugin)
    stored = tomllib.loads(tomli_w.dumps(table))
    again = to_table(build(cls, _with_classes(stored, plugin)))
    changed = [name for name in table if again.get(name) != table[name]]
    demand(
        not changed,
        f"{', '.join(changed)} came back with another value. Declare keys with quantity(), number() and the like.",
    )
