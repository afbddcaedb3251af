"""The keys of the table [data]."""

import astropy.units as u
from astropy.units import Quantity
from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice, flag, number, quantity

# Those of pyuvdata's mounts whose turning on the sky is known, then two of our own.
MOUNTS = ("equatorial", "alt-az", "alt-az+nasmyth-r", "alt-az+nasmyth-l", "x-y", "fixed", "phased", "platform", "sky")
DATA_COLUMNS = ("CORRECTED_DATA", "DATA", "MODEL_DATA")


@frozen(kw_only=True)
class DataConventions(HasKeys):
    """How to take files of visibilities that do not say, or that say wrongly."""

    noise: str = choice(
        "auto",
        "weights",
        "correlator",
        default="auto",
        doc="The file's weights are 1/σ² of the real part; or σ is the correlator's, for the samples that the file "
        "counts. auto: the noise stored by instrusim; otherwise counts in UVH5, and weights in AIPS's UVFITS and "
        "CASA's Measurement Sets.",
    )
    products: str | None = choice(
        "mean",
        "sum",
        default=None,
        doc="Whether I is the mean or the sum of XX and YY, or of RR and LL. Default: the file's.",
    )
    in_jansky: bool = flag(default=False, doc="Take the data as Jy although the file calls them uncalibrated.")
    feed_angle: Quantity | None = quantity(
        u.rad,
        shape=(None,),
        default=None,
        doc="The position angles on the mount of the x and y feeds, or of R and L; 0 deg is north and 90 deg east. "
        "One angle is x's, with y at right angles between 0 and 180 deg, or that of both hands. Default: the file's.",
    )
    mount: str | None = choice(
        *MOUNTS,
        default=None,
        doc="How the feeds turn on the sky. platform: with the baselines. sky: not at all, as in data that are "
        "corrected for the parallactic angle. Default: the file's.",
    )
    pointing: str | None = choice(
        "phase-centre",
        "zenith",
        default=None,
        doc="Where the dishes point. Default: at the zenith if every mount is fixed; otherwise at a Measurement Set's "
        "REFERENCE_DIR, and at the phase centre in other formats.",
    )
    fringes: str | None = choice(
        "drifting",
        "stopped",
        "instant",
        default=None,
        doc="Within one sample of a drift scan the fringes drift, or are stopped, or the sky stands still as in most "
        "simulators. Default: drifting, or instant if samples last longer than the time between them.",
    )
    rl: str | None = choice(
        "Q+iU", "Q-iU", default=None, doc="What RL measures, in the numbers that the file stores. Default: Q+iU."
    )
    averaging_loss: float | None = number(
        minimum=0,
        maximum=0.05,
        default=None,
        doc="The largest fraction of the power that may be lost by averaging nearby baselines and channels of another "
        "program's large file. With 0, nothing is averaged. Default: 0.005.",
    )
    column: str | None = choice(
        *DATA_COLUMNS,
        default=None,
        doc="The column of a Measurement Set that is read. Default: the first of these that it has.",
    )
    dish: str | None = choice(
        "stored",
        "campaign",
        default=None,
        doc="Whose dish is used for a file that instrusim wrote. Default: the stored one.",
    )

    def __attrs_post_init__(self) -> None:
        if self.feed_angle is not None and len(self.feed_angle) > 2:
            raise InputError(
                f"lists {len(self.feed_angle)} angles. Give one, or one for each of two feeds.", "feed_angle"
            )
