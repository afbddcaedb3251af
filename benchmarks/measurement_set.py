"""Write another program's Measurement Set of ten million visibilities, and a campaign to estimate from it.

`python benchmarks/measurement_set.py FOLDER CHANNELS`. Seven dishes track each of 8 fields for six hours, in two
spectral windows of CHANNELS channels with four products. Fewer channels give more rows. The data are noise alone,
since a sky would change no array's size.
"""

import sys
from pathlib import Path

import numpy as np
import tomli_w

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import foreign_ms

VISIBILITIES, FIELDS, DISHES = 10_000_000, 8, 7

folder, channels = Path(sys.argv[1]), int(sys.argv[2])
turns = np.arange(DISHES)
spiral = 0.32 * np.sqrt(turns + 0.5) * np.exp(2.4j * turns)
layout = np.column_stack([spiral.real, spiral.imag, np.zeros(DISHES)])
windows = [(lowest + 1e8 * np.arange(channels), "RR RL LR LL") for lowest in (27e9, 32e9)]
per_time = FIELDS * DISHES * (DISHES - 1) // 2 * len(windows) * channels * 4
hours = np.linspace(-3, 3, -(-VISIBILITIES // per_time))
pointings = [(45 * field, -25 - 4 * field) for field in range(FIELDS)]

path = foreign_ms.create(folder / "large.ms", pointings, windows, hours=hours, layout=layout)
foreign_ms.observe(path, foreign_ms.point_source((0, 0), (0, 0, 0)), sigma=3.0, random=np.random.default_rng(1))
(folder / "large.toml").write_text(tomli_w.dumps(foreign_ms.campaign_keys(3000, 100, fwhm=1.7)))
