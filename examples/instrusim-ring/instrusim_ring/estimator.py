"""An estimator."""

import numpy as np
from attrs import evolve, frozen

from instrusim import Analysis, BandPowers, Estimator, FastUnbiasedEstimator, InputError, Visibilities

_FAST = FastUnbiasedEstimator(mocks=0)


@frozen
class Jackknife(Estimator):
    """The fast unbiased estimate, with errors from the scatter between fields and not from a model."""

    def fit(self, analysis: Analysis, visibilities: Visibilities, seed: int) -> BandPowers:
        whole = _FAST.fit(analysis, visibilities, seed)
        group, count = visibilities.groups[0], visibilities.fields
        if len(visibilities.groups) > 1 or count <= len(whole):
            raise InputError(f"needs more than {len(whole)} fields, all observed alike.", "estimator")
        # The estimate is a mean over fields, so a survey of copies of one field gives that field's own.
        copies = (evolve(group, data=np.broadcast_to(field, group.data.shape)) for field in group.data)
        each = [_FAST.fit(analysis, Visibilities((copy,)), seed).power for copy in copies]
        return evolve(whole, covariance=np.atleast_2d(np.cov(np.transpose(each))) / count, diagnostics={})

    def forecast(self, analysis: Analysis, seed: int) -> BandPowers:
        return _FAST.forecast(analysis, seed)
