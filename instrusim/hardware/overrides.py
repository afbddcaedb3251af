"""What a subclass of a built-in dish inherits, once it defines a beam of its own.

A built-in dish has closed forms for its transform, radius and width. They hold for its own beam alone, so such a
subclass gets the numerical ones of the base class instead.
"""

from instrusim.declarations.members import is_users, names_used

_BEAMS = ("beam", "uv_beam", "beam_2d")
_CLOSED_FORMS = (*_BEAMS, "uv_beam_2d", "uv_radius", "fwhm")


def drop_closed_forms(cls: type, base: type) -> None:
    """Give `cls` the methods of `base` in place of a built-in dish's, if a user has overridden the beam."""
    if not any(is_users(getattr(cls, name)) for name in _BEAMS):
        return
    built_in = next(each for each in cls.__mro__ if not is_users(each) and issubclass(each, base))
    # The new beam may be built on a closed form, as a sidelobe is on `fwhm`. That one cannot follow from it in turn.
    needed = names_used(cls, _CLOSED_FORMS)
    for name in _CLOSED_FORMS:
        if not is_users(getattr(cls, name)) and getattr(built_in, name) is not getattr(base, name):
            setattr(cls, name, getattr(built_in if name in needed else base, name))
