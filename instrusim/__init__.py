"""Simulate CMB interferometers, from an instrument file and an observing strategy to band powers.

The public names are listed in __init__.pyi. Each is imported when it is first used, so that commands start quickly.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
