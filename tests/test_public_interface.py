"""What release 273353f offered is still there, and all that is public says how it is used.

released_interface.json lists that release's docs/api.md, docs/keys.md and commands. Never take a line out of it.
"""

import ast
import inspect
import json
import pkgutil
import re
import runpy
import textwrap
from functools import cache
from pathlib import Path

import attrs
import pytest
import tomli_w
import typer

import instrusim
from instrusim import Dish, number
from instrusim.campaign.catalogue import entries, keys
from instrusim.cli import app
from instrusim.declarations.documented import keys_of, written_doc
from instrusim.sweeps.fingerprint import fingerprint

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text(encoding="utf-8"))
PUBLIC = runpy.run_path(str(Path(__file__).parent.parent / "scripts" / "public_interface.py"))
methods_of = cache(PUBLIC["public_methods"])


def broken_calls(released, function):
    """How `function` fails calls that fitted the released signature, in which ... stands for any default."""
    old = ast.parse(f"def f{released}: pass").body[0].args
    new = inspect.signature(function)
    new = new.replace(parameters=[each for each in new.parameters.values() if each.name != "self"])
    positional, named = [each.arg for each in old.args], [each.arg for each in old.kwonlyargs]
    defaults = dict(zip(reversed(positional), reversed(old.defaults), strict=False))
    defaults |= {name: node for name, node in zip(named, old.kw_defaults, strict=True) if node}

    # Each argument's value is its name, so that one which lands in another's place is seen.
    calls = [
        ([], [name for name in positional + named if name not in defaults]),
        ([], positional + named),
        (positional + (["*"] * 9 if old.vararg else []), named + (["**"] if old.kwarg else [])),
    ]
    for by_place, by_name in calls:
        try:
            bound = new.bind(*by_place, **{name: name for name in by_name})
        except TypeError as error:
            yield str(error)
            continue
        yield from (f"{name} has moved" for name in positional if bound.arguments.get(name, name) != name)
        yield from (f"{name} is gone" for name in by_place if name != "*" and name not in bound.arguments)
    for name, node in defaults.items():
        default = ast.literal_eval(node)
        if default is not ... and name in new.parameters and new.parameters[name].default != default:
            yield f"the default of {name} is no longer {default!r}"


def lost_options(released, present):
    """Each table or command maps its keys or flags to their defaults. One that was required may gain a default."""
    for owner, options in released.items():
        if owner not in present:
            yield f"{owner} is gone"
            continue
        for name, default in options.items():
            if name not in present[owner]:
                yield f"{owner}: {name} is gone"
            elif default not in ("required", present[owner][name]):
                yield f"{owner}: the default of {name} is no longer {default}"
        added = present[owner].keys() - options.keys()
        yield from (f"{owner}: {name} is new and required" for name in added if present[owner][name] == "required")


def lost_attributes(names, cls):
    fields = attrs.fields_dict(cls) if attrs.has(cls) else {}
    return [name for name in names if name not in fields and not hasattr(cls, name)]


def flags_of(command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    named = {f"argument {place}": each for place, each in enumerate(arguments, 1)}
    for option in command.params:
        if option not in arguments:
            named |= dict.fromkeys(option.opts + option.secondary_opts, option)
    return {name: "required" if each.required else str(each.default) for name, each in named.items()}


def test_every_released_call_still_binds():
    faults = {name: list(broken_calls(old, pkgutil.resolve_name(name))) for name, old in RELEASED["calls"].items()}
    assert not {name: found for name, found in faults.items() if found}


def test_every_released_class_keeps_its_attributes_and_its_base_and_asks_no_more_of_subclasses():
    for name, attributes in RELEASED["attributes"].items():
        cls = pkgutil.resolve_name(name)
        assert not lost_attributes(attributes, cls), name
        assert set(getattr(cls, "__abstractmethods__", ())) <= set(RELEASED["abstract"][name]), name
    for name, base in RELEASED["bases"].items():
        assert issubclass(pkgutil.resolve_name(name), pkgutil.resolve_name(base)), name


def test_every_released_table_and_key_remains_with_its_default():
    present = {
        f"{entry.kind} {entry.name}": {key.name: key.default for key in keys(entry.cls)} if entry.cls else {}
        for entry in entries()
        if not entry.problem
    }
    assert not list(lost_options(RELEASED["keys"], present))


def test_every_released_command_and_flag_remains_with_its_default():
    program = typer.main.get_command(app)
    present = {f"instrusim {name}": flags_of(command) for name, command in program.commands.items()}
    assert not list(lost_options(RELEASED["commands"], present | {"instrusim": flags_of(program)}))


@pytest.mark.parametrize(
    ("function", "breaks"),
    [
        (lambda a, b=1, *, c=None: 0, False),
        (lambda a, b=1, d=2, *, c=None, e=3: 0, False),
        (lambda a=0, b=1, c=None: 0, False),
        (lambda a, b=1: 0, True),
        (lambda x, b=1, *, c=None: 0, True),
        (lambda a, b, *, c=None: 0, True),
        (lambda a, b=2, *, c=None: 0, True),
        (lambda a, *, b=1, c=None: 0, True),
        (lambda a, /, b=1, *, c=None: 0, True),
        (lambda a, d=0, b=1, *, c=None: 0, True),
        (lambda a, b=1, *, c=None, d: 0, True),
    ],
)
def test_a_changed_signature_is_noticed_only_if_it_breaks_a_call(function, breaks):
    assert bool(list(broken_calls("(a, b=1, *, c=None)", function))) == breaks


def test_a_lost_key_or_attribute_is_noticed():
    released = {"dish": {"size": "required", "taper": "10"}}
    assert not list(lost_options(released, {"dish": {"size": "1", "taper": "10", "new": "0"}}))
    for keys_now in ({"size": "required"}, {"size": "required", "taper": "3"}, released["dish"] | {"new": "required"}):
        assert len(list(lost_options(released, {"dish": keys_now}))) == 1
    assert list(lost_options(released, {})) == ["dish is gone"]
    assert lost_attributes(["diameter", "beam", "colour"], Dish) == ["colour"]


def left_out(docstring, arguments):
    """The arguments that neither head an entry of a numpy section nor are named in backticks."""
    heads = re.findall(r"^([*\w, ]+?)(?: : .*)?\n {4}\S", docstring, re.MULTILINE)
    named = set(re.findall(r"\w+", " ".join(heads)) + re.findall(r"`\**(\w+)`", docstring))
    return [name for name in arguments if name not in named and name not in ("self", "cls")]


def faults_of_definition(name, node):
    if not (docstring := ast.get_docstring(node)):
        return [f"{name} has no docstring"]
    arguments = [each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)]
    return [f"{name} leaves out {argument}" for argument in left_out(docstring, arguments)]


@cache
def definition_of(thing):
    # The source, because attrs drops the docstrings of cached properties on a class with slots.
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def undocumented(thing):
    name = thing.__name__
    if not inspect.isclass(thing):
        yield from faults_of_definition(name, definition_of(thing))
        return
    if not written_doc(thing):
        yield f"{name} has no docstring"
    fields = {each: field for each, field in keys_of(thing).items() if PUBLIC["is_promised"](thing, each)}
    yield from (f"{name} leaves out {each}" for each in left_out(inspect.cleandoc(thing.__doc__ or ""), fields))
    if any("expects" in field.metadata for field in fields.values()):
        yield from (f"{name}.{each} has no doc" for each, field in fields.items() if not field.metadata.get("doc"))
    package = thing.__module__.partition(".")[0]
    for owner in (base for base in thing.__mro__ if base.__module__.partition(".")[0] == package):
        methods = [each for each in methods_of(owner) if PUBLIC["is_promised"](thing, each)]
        for node in definition_of(owner).body:
            # The class's own docstring says what its length and its items are.
            if getattr(node, "name", "") in set(methods) - {"__len__", "__getitem__", "__iter__"}:
                yield from faults_of_definition(f"{owner.__name__}.{node.name}", node)


def test_all_that_is_public_has_a_docstring_that_names_its_arguments():
    things = {thing for _, thing in PUBLIC["public_objects"]()} | {entry.cls for entry in entries() if entry.cls}
    ours = [thing for thing in things if thing.__module__.startswith("instrusim")]
    faults = sorted({fault for thing in ours for fault in undocumented(thing)})
    assert not faults, "\n".join(faults)


@attrs.frozen(kw_only=True)
class CarelessDish(Dish):
    ripple: float = number(default=0.5)
    struts: int = 3

    def sag(self, elevation):
        return elevation

    def gain(self, angle, frequency):
        """The gain at an angle.

        Parameters
        ----------
        frequency
            In Hz.
        """


def test_a_missing_docstring_argument_or_doc_is_noticed():
    assert sorted(undocumented(CarelessDish)) == [
        "CarelessDish has no docstring",
        "CarelessDish.gain leaves out angle",
        "CarelessDish.ripple has no doc",
        "CarelessDish.sag has no docstring",
        "CarelessDish.struts has no doc",
    ]


@pytest.mark.parametrize("slots", [True, False])
def test_help_shows_each_key_of_a_plugin_once_with_what_it_takes_and_its_default(slots):
    @attrs.frozen(kw_only=True, slots=slots)
    class Rippled(Dish):
        """A dish with ripples."""

        depth: float = number(default=0.25, doc="In wavelengths.")
        struts: int = 3

    class Heir(Rippled):
        """It only inherits."""

    for cls, written in ((Rippled, "A dish with ripples."), (Heir, "It only inherits.")):
        shown = inspect.getdoc(cls)
        assert shown.startswith(f"{written}\n\nParameters\n")
        assert shown.count("depth\n    In wavelengths. Takes a number. Default: 0.25.") == 1
        assert shown.count("struts\n    Takes a whole number. Default: 3.") == 1
        assert shown.count("diameter\n    The physical diameter. Takes a length. Required.") == 1
        assert written_doc(cls) == written


def test_rewording_a_plugin_leaves_its_fingerprint_alone():
    def worded(words):
        depth = number(default=1, doc=words)
        cls = attrs.frozen(kw_only=True)(type("Rippled", (Dish,), {"__doc__": words, "depth": depth}))
        return fingerprint(cls(diameter="1 m"))

    assert worded("One wording.") == worded("Another.")


def test_show_prints_each_key_once(capsys):
    app(["show", "gaussian"], standalone_mode=False)
    assert capsys.readouterr().out.count("The physical diameter.") == 1


BUILT_IN = [entry for entry in entries() if entry.kind in ("component", "effect", "nuisance")]


@pytest.mark.parametrize("entry", BUILT_IN, ids=lambda entry: f"{entry.kind} {entry.name}")
def test_a_contaminant_built_in_python_equals_its_table(entry, tmp_path):
    def campaign(contaminant):
        place = {
            "component": {"sky": {"components": [contaminant]}},
            "effect": {"effects": [contaminant]},
            "nuisance": {"nuisances": [contaminant]},
        }
        return {"seed": 1, "instrument": "amiba", **place[entry.kind]}

    example, file = dict(entry.cls.example), tmp_path / "campaign.toml"
    file.write_text(tomli_w.dumps(campaign({"type": entry.name, **example})), encoding="utf-8")
    built = instrusim.Campaign(**campaign(getattr(instrusim, entry.cls.__name__)(**example)))
    loaded = instrusim.Campaign.load(file)
    assert (built.sky, built.effects, built.nuisances) == (loaded.sky, loaded.effects, loaded.nuisances)
    assert built.to_toml() == loaded.to_toml()


def test_counts_built_in_python_equal_their_table():
    counts = {"per_square_degree": 10, "flux_range": ["1 mJy", "1 Jy"]}
    assert instrusim.PointSources(counts=instrusim.Counts(**counts)) == instrusim.PointSources(counts=counts)
