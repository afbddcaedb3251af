"""Each estimator on amiba-hex-19: the seconds of a first and a later estimate, and errors over the quadratic one's."""

import json
import time
import warnings

import numpy as np

from instrusim import Campaign

ESTIMATORS = {
    "quadratic": {},
    "eigenmode": {"type": "eigenmode"},
    "eigenmode, 30% kept": {"type": "eigenmode", "keep_fraction": 0.3},
    "fast-unbiased": {"type": "fast-unbiased"},
    "fast-unbiased, diagonal": {"type": "fast-unbiased", "diagonal": True},
}

warnings.filterwarnings("ignore", "The eigenmode cut")
optimal, found = Campaign.load("amiba-hex-19").forecast().error, {}
for name, estimator in ESTIMATORS.items():
    campaign, marks = Campaign.load("amiba-hex-19", {"estimator": estimator}), [time.perf_counter()]
    for seed in range(4):
        campaign.run(seed=seed)
        marks.append(time.perf_counter())
    first, *later = np.diff(marks)
    found[name] = [first, np.mean(later), *np.percentile(campaign.forecast().error / optimal, [0, 50, 100])]
print(json.dumps(found))
