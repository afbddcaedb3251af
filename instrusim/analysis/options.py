"""The campaign's [analysis] table."""

from collections.abc import Mapping
from typing import Any

from attrs import frozen

from instrusim.base.errors import InputError
from instrusim.covariance.choice import SOLVERS
from instrusim.declarations.documented import HasKeys
from instrusim.declarations.keys import choice

GEOMETRIES = ("auto", "flat", "sphere")


@frozen(kw_only=True)
class AnalysisOptions(HasKeys):
    """How the covariance of the data is computed, for every estimator, forecast, map and test."""

    geometry: str = choice(
        *GEOMETRIES,
        default="auto",
        doc="The flat-sky approximation, or the sphere. On a curved sky, auto uses the sphere if the approximation "
        "would matter and the calculation on the sphere is affordable.",
    )
    solver: str = choice(
        *SOLVERS,
        default="auto",
        doc="Matrices of the data, matrices of the sky's modes, or conjugate gradients with random probes. auto "
        "takes the quickest that fits in memory.",
    )


def require_agreement(options: AnalysisOptions, estimator_keys: Mapping[str, Any]) -> None:
    """Refuse a key that is set in two different ways, here and on the estimator."""
    for name in ("geometry", "solver"):
        ours, theirs = getattr(options, name), estimator_keys.get(name, "auto")
        if "auto" not in (ours, theirs) and ours != theirs:
            raise InputError(
                f'is "{ours}", but estimator.{name} is "{theirs}". They are the same setting, so give only one.',
                f"analysis.{name}",
            )
