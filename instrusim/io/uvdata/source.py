"""What every step of reading a file knows."""

from attrs import frozen

from instrusim.hardware.instrument import Instrument
from instrusim.io.uvdata.conventions import DataConventions
from instrusim.io.uvdata.layout import Layout
from instrusim.io.uvdata.outline import Outline
from instrusim.readers.reading import Reading
from instrusim.response.samples import Apart


@frozen(eq=False)
class Source:
    """A file, and all that is settled before its visibilities are read. `layout` is instrusim's own note on it."""

    outline: Outline
    layout: Layout | None
    instrument: Instrument | None
    keys: DataConventions
    reading: Reading
    apart: Apart = Apart.NOTHING

    @property
    def uvw_overwritten(self) -> bool:
        """Whether pyuvdata has put dishes on the ground in place of a platform that the note can restore."""
        on_platform = self.layout is not None and self.layout.version > 1 and self.layout.hour_angles is None
        return on_platform and self.outline.resampled_in_time
