"""A folder on which Cobaya runs: the band powers, and an input file that starts from their campaign."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from instrusim.base.errors import InputError, located, warn
from instrusim.base.physics import CMB_TEMPERATURE
from instrusim.campaign.authorship import COBAYA, sealed_toml, written_as
from instrusim.campaign.leftovers import COBAYA_DATA, COBAYA_INPUT, check_same_campaign, refuse_leftovers
from instrusim.campaign.overwriting import check_outputs
from instrusim.declarations.config import build
from instrusim.io.bandpowers_hdf5 import read_band_powers, write_band_powers
from instrusim.io.hdf5 import BAND_POWERS
from instrusim.parameters.derivatives import VARIED
from instrusim.parameters.fisher import whitening
from instrusim.parameters.model import shortened
from instrusim.results.band_powers import BandPowers
from instrusim.results.parameter_fit import ParameterFit
from instrusim.running.atomic import staged
from instrusim.running.progress import inform
from instrusim.sky.cosmology import Cosmology

_HEADING = "# Written by instrusim. Run it with: cobaya-run cobaya.yaml\n"
# A flat prior reaches this many errors beyond the best fit and the sky's value.
_PRIOR_REACH = 10
_SAME_WITHIN = 1e-3  # errors
_RANGES = {name: (each.least, each.most) for name, each in VARIED.items()} | {
    "birefringence": (-45.0, 45.0),
    "calibration": (0.0, np.inf),
}


def export_cobaya(result: BandPowers, folder: str | PathLike[str]) -> Path:
    """Write band powers as a likelihood for Cobaya, with an input file that `cobaya-run` takes as it is.

    It samples the campaign's free parameters with their priors, and holds the rest at `sky.cosmology`. Without
    `[parameters]` it samples As and ns. Running it needs the extra `cobaya`.

    Parameters
    ----------
    result
        Of a run, an estimate or a forecast. A forecast stands in its expected values for the data.
    folder
        Where cobaya.yaml and the band powers go. Chains will go to its folder `chains`.

    Returns
    -------
    pathlib.Path
        That of cobaya.yaml.
    """
    import yaml

    place = Path(folder).absolute()
    check_outputs(place, {COBAYA_INPUT: COBAYA, COBAYA_DATA: BAND_POWERS})
    with located(table="parameters"):
        whitening(result)  # refuses a covariance that Cobaya could not use
    text = yaml.safe_dump(_cobaya_input(result, place), sort_keys=False, default_flow_style=None, width=120)
    _check_leftovers(result, place)
    with staged(place) as scratch:
        write_band_powers(result, scratch / COBAYA_DATA)
        (scratch / COBAYA_INPUT).write_bytes(sealed_toml(_HEADING + text))  # YAML's comments are TOML's
    return place / COBAYA_INPUT


def _check_leftovers(result: BandPowers, folder: Path) -> None:
    """A run's files must be those of these band powers, and so must any chains, which Cobaya would resume."""
    of_run = folder / "bandpowers.h5"
    if written_as(of_run) == BAND_POWERS and not _holds(of_run, result):
        refuse_leftovers(folder, [of_run], "another job")
    if any(folder.glob("chains/instrusim.*.txt")) and not (
        (folder / COBAYA_DATA).is_file() and _holds(folder / COBAYA_DATA, result)
    ):
        refuse_leftovers(folder, [folder / "chains"], "other band powers")
    check_same_campaign(folder, result.provenance.get("campaign", ""), {COBAYA_DATA})


def _holds(file: Path, result: BandPowers) -> bool:
    """Whether the file has these band powers, to a small fraction of their errors."""
    stored = read_band_powers(file)
    if stored.spectrum != result.spectrum:
        return False
    ours, theirs = ([each.expected if each.power is None else each.power, each.error] for each in (result, stored))
    return bool((np.abs(np.subtract(ours, theirs)) <= _SAME_WITHIN * result.error).all())


def _cobaya_input(result: BandPowers, folder: Path) -> dict[str, Any]:
    cosmology, fit = _cosmology_of(result), result.parameters
    sampled = _sampled(fit) if fit else _amplitude_and_tilt(cosmology)
    fixed = {name: value for name in VARIED if name not in sampled and (value := getattr(cosmology, name)) is not None}
    if fixed.get("tau") == 0:
        del fixed["tau"]
    likelihood: dict[str, Any] = {
        "class": "instrusim.cobaya_likelihood.BandPowerLikelihood",
        "file": str(folder / COBAYA_DATA),
        "lensed": cosmology.lensed,
        **{name: name for name in ("calibration", "birefringence") if name in sampled},
    }
    proposal: dict[str, Any] = {"covmat": fit.covariance.tolist(), "covmat_params": list(fit.names)} if fit else {}
    return {
        "likelihood": {"instrusim": likelihood},
        "theory": {"camb": {"extra_args": _camb_settings(shortened(cosmology, result.ell[-1]), set(sampled))}},
        "params": sampled | fixed,
        "sampler": {"mcmc": {"Rminus1_stop": 0.01, **proposal}},
        "output": str(folder / "chains" / "instrusim"),
    }


def _cosmology_of(result: BandPowers) -> Cosmology:
    """From the stored campaign, which is not built: the files that it names may be gone."""
    try:
        keys = tomllib.loads(result.provenance.get("campaign", "")).get("sky", {}).get("cosmology")
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The campaign stored with these band powers is damaged ({error}).") from None
    if keys is None:
        warn(
            f"The sky of these band powers had no sky.cosmology. {COBAYA_INPUT} holds what is not sampled at "
            "Planck 2018."
        )
    with located(table="sky.cosmology"):
        return build(Cosmology, keys or {})


def _camb_settings(cosmology: Cosmology, sampled: set[str]) -> dict[str, Any]:
    """Those of `Cosmology.spectrum`, so that the theory is the one that was simulated."""
    settings: dict[str, Any] = {
        "TCMB": CMB_TEMPERATURE,
        "num_massive_neutrinos": int(cosmology.mnu > 0 or "mnu" in sampled),
        **cosmology._accuracy(),
    }
    if not cosmology.lensed:
        settings["DoLensing"] = False
    if cosmology.r > 0 or "r" in sampled:
        settings |= {"WantTensors": True, **cosmology._tensor_accuracy()}
    if not (cosmology.tau or "tau" in sampled):
        settings["Reion.Reionization"] = False
    return settings


def _sampled(fit: ParameterFit) -> dict[str, Any]:
    blocks = {}
    for name, centre in zip(fit.names, fit.fiducial.tolist(), strict=True):
        (best, error), (least, most) = fit[name], _RANGES[name]
        low = float(max(min(best, centre) - _PRIOR_REACH * error, least))
        high = float(min(max(best, centre) + _PRIOR_REACH * error, most))
        prior: dict[str, Any] = {"min": low, "max": high}
        if width := fit.priors.get(name):
            limits = {"a": (low - centre) / width, "b": (high - centre) / width}
            prior = {"dist": "truncnorm", "loc": centre, "scale": width, **limits}
        # Chains start near the best fit. That of r may lie below zero, where CAMB cannot go.
        start = {"dist": "norm", "loc": float(np.clip(best, low, high)), "scale": min(error, high - low) / 10}
        blocks[name] = {"prior": prior, "ref": start, "proposal": error}
    return blocks


def _amplitude_and_tilt(cosmology: Cosmology) -> dict[str, Any]:
    inform(f"These band powers have no fitted parameters, so {COBAYA_INPUT} samples As and ns.")
    return {
        "As": {"prior": {"min": cosmology.As / 5, "max": cosmology.As * 5}, "ref": cosmology.As, "proposal": 5e-11},
        "ns": {"prior": {"min": 0.0, "max": 2.0}, "ref": cosmology.ns, "proposal": 0.02},
    }
