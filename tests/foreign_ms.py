"""Measurement Sets as another program would write them: with casacore alone, and visibilities from a direct sum.

Nothing here uses instrusim. Dates are near J2000, so there is no precession. Angles are in radians unless said.
"""

from contextlib import contextmanager

import numpy as np
from casacore import tables

C = 299_792_458.0
LONGITUDE, LATITUDE = np.radians([20.0, -30.0])
# East, north and up in metres.
LAYOUT = np.array([[0, 0, 0], [0.62, 0.05, 0], [0.1, 0.7, 0.02], [-0.55, 0.45, 0]])
DIAMETER = 0.4
CODES = dict(zip(["RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY"], range(5, 13), strict=True))
SIDEREAL_DAY = 86164.0905
# The seconds of TIME at J2000.0, and Greenwich's sidereal time then.
J2000, SIDEREAL_TIME_AT_J2000 = 51544.5 * 86400, np.radians(280.46061837)


@contextmanager
def editing(path, subtable=""):
    with tables.table(str(path / subtable), readonly=False, ack=False) as table:
        yield table


def add_rows(path, subtable, rows):
    with editing(path, subtable) as table:
        for row in rows:
            table.addrows(1)
            for name, value in row.items():
                table.putcell(name, table.nrows() - 1, value)


def add_column(table, name, values, kind):
    table.addcols(tables.maketabdesc(tables.makearrcoldesc(name, 0, ndim=2, valuetype=kind)))
    if values is not None:
        table.putcol(name, values)


def axes(longitude, latitude):
    """East, north and outward, (..., 3, 3)."""
    longitude, latitude = np.broadcast_arrays(longitude, latitude)
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], axis=-1)
    out = np.stack([np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)], -1)
    return np.stack([east, np.cross(out, east), out], axis=-2)


def greenwich_time(seconds):
    return SIDEREAL_TIME_AT_J2000 + 2 * np.pi * (seconds - J2000) / SIDEREAL_DAY


def create(
    path, pointings, windows, *, hours=(-2.0, 1.0), centres=None, layout=LAYOUT, own_scans=False, mount="ALT-AZ"
):
    """The tables without visibilities, for dishes on the ground.

    `pointings` and the phase `centres` are in degrees. Each of `windows` is its frequencies and its products, such as
    ([30e9, 31e9], "RR LL"). With `own_scans` they are observed in turn, ten minutes apart.
    """
    pointings = np.radians(pointings)
    centres = pointings if centres is None else np.radians(centres)
    squared = 0.00669437999  # the eccentricity of WGS84
    local = axes(LONGITUDE, LATITUDE)
    site = 6378137 / np.sqrt(1 - squared * np.sin(LATITUDE) ** 2) * local[2] * [1, 1, 1 - squared]
    positions = site + layout @ local
    first, second = np.triu_indices(len(layout), 1)
    description = tables.maketabdesc(tables.makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex"))
    with tables.default_ms(str(path), description) as main:
        main.putcolkeyword("DATA", "QuantumUnits", ["Jy"])
        for field, (ra, dec) in enumerate(centres):
            transit = J2000 + SIDEREAL_DAY * (field + (ra - LONGITUDE - SIDEREAL_TIME_AT_J2000) / (2 * np.pi) % 1)
            for window in range(len(windows)):
                times = transit + 3600 * np.array(hours) + 600 * window * own_scans
                towards = axes(ra - greenwich_time(times), dec)
                uvw = np.einsum("tij,bj->tbi", towards, positions[first] - positions[second]).reshape(-1, 3)
                columns = {"UVW": uvw, "TIME": times.repeat(len(first))}
                columns |= {"ANTENNA1": np.tile(first, len(times)), "ANTENNA2": np.tile(second, len(times))}
                same = {"FIELD_ID": field, "DATA_DESC_ID": window, "EXPOSURE": 60.0, "INTERVAL": 60.0, "STATE_ID": -1}
                start = main.nrows()
                main.addrows(len(uvw))
                for name, values in (columns | {name: np.full(len(uvw), each) for name, each in same.items()}).items():
                    main.putcol(name, values, start, len(uvw))

    antenna = {"MOUNT": mount, "DISH_DIAMETER": DIAMETER}
    add_rows(path, "ANTENNA", [antenna | {"NAME": f"A{n}", "POSITION": each} for n, each in enumerate(positions)])
    add_rows(path, "OBSERVATION", [{"TELESCOPE_NAME": "VLA"}])  # borrowed, as simulators do
    fields = [
        {"NAME": "sky", "PHASE_DIR": centre[None], "DELAY_DIR": pointing[None], "REFERENCE_DIR": pointing[None]}
        for centre, pointing in zip(centres, pointings, strict=True)
    ]
    add_rows(path, "FIELD", fields)
    for number, (frequencies, products) in enumerate(windows):
        channels = {"CHAN_FREQ": np.array(frequencies), "CHAN_WIDTH": np.full(len(frequencies), 1e8)}
        add_rows(path, "SPECTRAL_WINDOW", [channels | {"NUM_CHAN": len(frequencies)}])
        add_rows(path, "POLARIZATION", [{"CORR_TYPE": np.array([CODES[name] for name in products.split()])}])
        add_rows(path, "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": number, "POLARIZATION_ID": number}])
        linear = products[0] in "XY"
        feed = {"SPECTRAL_WINDOW_ID": number, "POLARIZATION_TYPE": list("XY" if linear else "RL"), "INTERVAL": 1e30}
        # Each antenna's feeds lie at another angle in each window.
        angles = 0.3 * np.arange(len(layout))[:, None] + 0.5 * number + [0, linear * np.pi / 2]
        add_rows(path, "FEED", [feed | {"ANTENNA_ID": n, "RECEPTOR_ANGLE": own} for n, own in enumerate(angles)])
    return path


def observe(path, sky, *, sigma=0.5, random=None, columns=("DATA",), equatorial=False):
    """Fill any Measurement Set whose fields are in J2000. With `random`, each product gets noise of `sigma` Jy.

    `sky(field, pointing, frequency)` gives unit vectors to sources, (sources, 3), and their I, Q and U in Jy as the
    beam passes them, (sources, 3), about north at the pointing. The mounts are alt-azimuth unless `equatorial`.
    """

    def cells(subtable, column):
        with tables.table(str(path / subtable), ack=False) as table:
            return [table.getcell(column, row) for row in range(table.nrows())]

    site = np.mean(cells("ANTENNA", "POSITION"), axis=0)
    longitude, latitude = np.arctan2(site[1], site[0]), np.arctan(site[2] / np.hypot(*site[:2]) / (1 - 0.00669437999))
    feeds = zip(cells("FEED", "ANTENNA_ID"), cells("FEED", "SPECTRAL_WINDOW_ID"), strict=True)
    on_mount = dict(zip(feeds, cells("FEED", "RECEPTOR_ANGLE"), strict=True))
    names = {code: name for name, code in CODES.items()}
    with editing(path) as main:
        blocks = np.column_stack([main.getcol("FIELD_ID"), main.getcol("DATA_DESC_ID")])
        for field, setup in np.unique(blocks, axis=0).tolist():
            window, kind = (
                cells("DATA_DESCRIPTION", name)[setup] for name in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
            )
            products = [names[code] for code in cells("POLARIZATION", "CORR_TYPE")[kind]]
            centre, pointing = (cells("FIELD", name)[field][0] for name in ("PHASE_DIR", "REFERENCE_DIR"))
            with main.selectrows(np.flatnonzero((blocks == [field, setup]).all(axis=1))) as rows:
                zenith = axes(greenwich_time(rows.getcol("TIME")) + longitude, latitude)[:, 2] @ axes(*pointing).T
                parallactic = np.arctan2(zenith[:, 0], zenith[:, 1]) * (not equatorial)
                angles = [
                    np.array([on_mount.get((n, window), on_mount.get((n, -1))) for n in rows.getcol(column).tolist()])
                    + parallactic[:, None]
                    for column in ("ANTENNA1", "ANTENNA2")
                ]
                channels = []
                for frequency in cells("SPECTRAL_WINDOW", "CHAN_FREQ")[window]:
                    directions, fluxes = sky(field, pointing, frequency)
                    paths = rows.getcol("UVW") @ (directions @ axes(*centre).T - [0, 0, 1]).T
                    stokes = np.exp(2j * np.pi * frequency / C * paths) @ fluxes
                    channels.append(np.column_stack([_product(name, stokes, *angles) for name in products]))
                data = np.stack(channels, axis=1)
                if random:
                    data += sigma * random.standard_normal((*data.shape, 2)).view(complex)[..., 0]
                for column in columns:
                    rows.putcol(column, data)
                rows.putcol("FLAG", np.zeros(data.shape, bool))
                rows.putcol("WEIGHT", np.full((len(data), len(products)), sigma**-2))
                rows.putcol("SIGMA", np.full((len(data), len(products)), sigma))
    return path


def _product(name, stokes, first, second):
    """From Jones vectors along north and east. `first` and `second` are the feeds' position angles, (rows, 2)."""
    i, q, u = stokes.T
    coherency = np.array([[i + q, u], [u, i - q]])

    def jones(feed, angles):
        angle = angles[:, int(feed in "YL")]
        along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
        return along if feed in "XY" else (along + (1j if feed == "R" else -1j) * across) / np.sqrt(2)

    return np.einsum("ir,ijr,jr->r", jones(name[0], first), coherency, jones(name[1], second).conj())


def point_source(place, stokes):
    """A sky for `observe`, at this RA and declination in degrees. No beam dims it."""
    return lambda *_: (axes(*np.radians(place))[2:], np.array([stokes]))


class RandomSky:
    """A sky for `observe`: a patch around each pointing with flat D_ℓ of TT and EE in µK², and no B.

    The beam is Gaussian, with `fwhm` in degrees at 30 GHz. The patch resolves baselines up to `most` wavelengths.
    """

    def __init__(self, tt, ee, fwhm, most, seed):
        self._power, self._fwhm, self._most, self._seed = (tt, ee), np.radians(fwhm), most, seed

    def __call__(self, field, pointing, frequency):
        step = 1 / (2 * self._most)
        size = 2 * int(2.2 * self._fwhm / step) + 1
        u, v = np.meshgrid(*[np.fft.fftfreq(size, step)] * 2)
        # The power spectrum is D_ℓ / (2π |u|²), and white noise of unit variance has step².
        radius = np.hypot(u, v)
        amplitude = (radius > 0) / (np.sqrt(2 * np.pi) * np.maximum(radius, 1e-9) * step)
        white = np.fft.fft2(np.random.default_rng([self._seed, field]).standard_normal((2, size, size)))
        t, e = white * amplitude * np.sqrt(self._power)[:, None, None]
        angle = 2 * np.arctan2(u, v)
        microkelvin = np.fft.ifft2([t, e * np.cos(angle), e * np.sin(angle)]).real.reshape(3, -1).T

        east, north = (each.ravel() for each in np.meshgrid(*[step * (np.arange(size) - size // 2)] * 2))
        squared = east**2 + north**2
        beam = 0.5 ** (4 * squared / (self._fwhm * 30e9 / frequency) ** 2)
        x = 6.62607015e-34 * frequency / (1.380649e-23 * 2.725)
        jansky = 1e20 * 2 * 1.380649e-23 * (frequency / C) ** 2 * (x / 2 / np.sinh(x / 2)) ** 2
        directions = np.column_stack([east, north, np.sqrt(1 - squared)]) @ axes(*pointing)
        return directions, microkelvin * (jansky * step**2 * beam)[:, None]


def campaign_keys(tt, ee, fwhm):
    """Those that estimate the band powers of a `RandomSky`."""
    dish = {"type": "gaussian", "diameter": f"{DIAMETER} m", "beam_fwhm": f"{fwhm} deg", "frequency": "30 GHz"}
    correlator = {"type": "dual-polarization", "band": ["26 GHz", "36 GHz"], "system_temperature": "20 K"}
    return {
        "instrument": {
            "dish": dish,
            "array": {"type": "hexagonal", "rings": 1, "spacing": "0.6 m"},
            "correlator": correlator,
        },
        "sky": {"spectrum": {"ell": [2, 5000], "TT": [tt, tt], "EE": [ee, ee]}},
        "bands": {"spectra": ["TT", "EE", "BB"], "u_edges": [10, 200]},
        "data": {"products": "mean"},
    }
