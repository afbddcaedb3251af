"""The ranges of the built-in keys, for the argument `within` of `quantity`.

They reach far beyond any instrument, so that noise can be made negligible. A value outside them is a slip in a unit or
an exponent, and would overflow or never finish.
"""

FREQUENCIES = ("1 kHz", "1000 THz")
TEMPERATURES = ("1e-30 K", "1e15 K")
TIMES = ("1e-12 s", "1e30 s")
FLUXES = ("0 Jy", "1e20 Jy")
LENGTHS = ("1e-6 m", "1e8 m")
HEIGHTS = ("-1e8 m", "1e8 m")
WIDTHS = ("1e-6 arcsec", "180 deg")
OFFSETS = ("-360 deg", "360 deg")
