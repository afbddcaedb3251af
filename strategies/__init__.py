"""The built-in observing strategies. They use instrusim's public API alone, as any other package would."""

from .drift_scan import DriftScan
from .lead_trail import LeadTrail
from .mosaic import Mosaic
from .single_pointing import SinglePointing
from .uv_mosaic import UVMosaic

__all__ = ["DriftScan", "LeadTrail", "Mosaic", "SinglePointing", "UVMosaic"]
