"""Which of a file's products make T, Q and U, and by which conventions."""

from typing import Any

from instrusim.base.errors import InputError, warn
from instrusim.base.physics import STOKES
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.feeds import feed_angles
from instrusim.io.uvdata.outline import PRODUCTS, Outline
from instrusim.io.uvdata.places import Places
from instrusim.io.uvdata.stokes import Recipe, feed_recipes, pseudo_stokes_recipes
from instrusim.readers.reading import Reading


def product_names(file: Any) -> list[str]:
    """In the order of the last axis of pyuvdata's object."""
    return [PRODUCTS[int(code)] for code in file.polarization_array]


def is_summed(file: Any, keys: DataConventions) -> bool:
    """Whether I is the sum of the parallel hands, and not their mean."""
    return (keys.products or file.pol_convention) == "sum"


def stokes_recipes(
    file: Any, places: Places, outline: Outline, keys: DataConventions, reading: Reading
) -> dict[str, Recipe]:
    """T, Q and U, as far as the file gives them. Q and U are about the north of its uvw."""
    products = product_names(file)
    recipes = pseudo_stokes_recipes(products)
    for feeds in ("rl", "xy"):
        if len(recipes) < len(STOKES) and any(set(name) <= set(feeds) for name in products):
            angles = feed_angles(file, feeds, places, outline, keys, reading) - places.north[:, None, None]
            # pyuvdata conjugates UVFITS as it reads, and does not swap RL and LR.
            conjugated = (outline.form == "uvfits") != (keys.rl == "Q-iU")
            recipes = (
                feed_recipes(products, feeds, angles, summed=is_summed(file, keys), conjugated=conjugated) | recipes
            )
    if not recipes:
        raise InputError(f"has no products from which Stokes I, Q or U can be made: it has {' '.join(products)}.")

    used = {
        products[column]
        for recipe in recipes.values()
        for column, factors in zip(recipe.columns, recipe.factors.T, strict=True)
        if factors.any()
    }
    reading.leave("product", [name for name in products if name not in used])
    _note_conventions(file, used, recipes, keys, reading)
    return {name: recipes[name] for name in STOKES if name in recipes}


def _note_conventions(
    file: Any, used: set[str], recipes: dict[str, Recipe], keys: DataConventions, reading: Reading
) -> None:
    if any(not name.startswith("p") for name in used) and not (keys.products or file.pol_convention in ("avg", "sum")):
        reading.assume("I the mean of the parallel hands (data.products overrules it)")
        warn(
            "A file does not say how its products make Stokes I. They are taken as I = (XX + YY)/2 = (RR + LL)/2. "
            'If it came from pyuvsim or fftvis, set data.products = "sum"; if not, "mean".'
        )
    if {"rl", "lr"} & used and not keys.rl:
        reading.assume("RL = Q + iU as stored (data.rl overrules it)")
    if len({"xx", "yy"} & used) == 1 and "T" in recipes:
        reading.assume(f"no polarization in {({'xx', 'yy'} & used).pop()}, which is taken as T")
    if {"xx", "yy"} <= used and not {"Q", "U"} & set(recipes):
        reading.leave("difference", ["xx − yy (it mixes Q and U)"])
