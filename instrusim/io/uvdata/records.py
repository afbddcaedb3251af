"""What each of a file's records measures, once its dishes, its field and its feeds are known."""

import numpy as np
from attrs import frozen

from instrusim.base.physics import SPEED_OF_LIGHT
from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.io.uvdata.dataset import SpectralWindow
from instrusim.io.uvdata.placing import Placing
from instrusim.response.samples import Apart, Samples


@frozen(kw_only=True, eq=False)
class Records:
    """What each record, which is one baseline at one time, measures.

    Attributes
    ----------
    used
        Whether it is a cross-correlation that is to be used.
    uvw
        In metres, about its field's north, (records, 3).
    beams, beam
        The distinct beams, and each record's index into them.
    pairs
        The two antennas, as rows of the file's table, (records, 2).
    times, hour_angles
        In seconds since the field was begun, and in radians.
    apart
        What is not to be averaged.
    stokes, factors, attitude
        The names of the data's columns. Or, for mixed products, their factors on T, Q and U, (attitudes, columns, 3),
        and each record's index into those.
    windows
        Which records have which channels.
    channels, widths
        For each channel, the frequencies in Hz whose mean it is. If those are top-hats, the width of each in Hz.
    most_loss
        The fraction of the power that averaging may lose, if the kernels are many. With 0 nothing is averaged.
    """

    used: Mask
    uvw: Floats
    placing: Placing
    beams: tuple[Dish, ...]
    beam: Indices
    pairs: Indices
    times: Floats
    hour_angles: Floats
    apart: Apart
    stokes: tuple[str, ...]
    factors: Complexes | None
    attitude: Indices
    windows: list[SpectralWindow]
    channels: list[Floats]
    widths: Floats | None
    most_loss: float

    def samples(self, record: Indices, channel: Floats, product: Indices | None = None) -> Samples:
        """The samples that have these records, channels in Hz and mixed products, each (samples,)."""
        return Samples(
            antennas=self.pairs[record],
            product=np.zeros(len(record), int) if product is None else product,
            channel=channel,
            time=self.times[record],
            hour_angle=self.hour_angles[record],
            uv=self.uvw[record, :2] * channel[:, None] / SPEED_OF_LIGHT,
        )
