"""What all figures share."""

import io
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from instrusim.base.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
GREY = "0.35"
ELL_LABEL = r"Multipole $\ell$"


def new_figure(width: float, height: float) -> "Figure":
    """A figure that pyplot can show if the user works with it, and that otherwise needs no display or pyplot."""
    if "matplotlib.pyplot" in sys.modules or "IPython" in sys.modules:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(width, height), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def axes_for(axes: Any, count: int, width: float = 4.2, height: float = 3.4) -> tuple["Figure", list[Any]]:
    """The user's axes, or a row of new ones."""
    if axes is None:
        axes = new_figure(width * count, height).subplots(1, count)
    listed = list(np.ravel(axes))
    if len(listed) != count:
        raise InputError(f"holds {len(listed)} axes, and this figure needs {count}.", "axes")
    for each in listed:
        each.tick_params(which="both", direction="in", top=True, right=True)
    return listed[0].figure, listed


def power_label(spectrum: str) -> str:
    return rf"$D_\ell^{{\mathrm{{{spectrum}}}}}$ [$\mu$K$^2$]"


def png(figure: "Figure", dpi: float = 130) -> bytes:
    """The figure as a file's bytes. It is closed, so that a notebook does not show it."""
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close(figure)
    return stream.getvalue()


def literal(text: object) -> str:
    """A user's text as a label, which Matplotlib would otherwise read as mathematics."""
    return str(text).replace("$", r"\$")
