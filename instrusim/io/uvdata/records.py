"""What each of a file's records measures, once its dishes, its field and its feeds are known."""

from attrs import frozen

from instrusim.base.types import Complexes, Floats, Indices, Mask
from instrusim.hardware.dish import Dish
from instrusim.io.uvdata.dataset import SpectralWindow
from instrusim.io.uvdata.placing import Placing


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
    hour_angles
        In radians. If they are given, they and the pairs are kept apart, and the response says which each row has.
    times
        In seconds. If they are given, the pairs are kept apart, and so are the earlier and the later records of a row.
        The provenance then has ROW_LABELS: for each field, the mean time and the two antennas of each row.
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
    hour_angles: Floats | None
    stokes: tuple[str, ...]
    factors: Complexes | None
    attitude: Indices
    windows: list[SpectralWindow]
    channels: list[Floats]
    widths: Floats | None
    most_loss: float
    times: Floats | None = None
