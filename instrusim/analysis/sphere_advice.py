"""What to tell a user whose field is too wide for the flat-sky approximation."""

from collections.abc import Sequence

from instrusim.covariance.model import IndependentPart, PowerModel
from instrusim.covariance.sphere.cost import SpherePlan, total_cost
from instrusim.running.memory import gigabytes, memory_limit


def advice_on_sphere(parts: Sequence[IndependentPart], model: PowerModel, reported: int) -> str:
    """How to estimate these parts on the sphere, or why that would not fit. `reported` counts the bands."""
    needed = total_cost([SpherePlan(part, model, reported, "auto") for part in parts]).bytes
    if needed > memory_limit():
        return (
            f"The sphere would need about {gigabytes(needed)} of memory, and there is {gigabytes(memory_limit())}. "
            "To bring it within reach, end the bands at a lower ℓ or use a smaller field."
        )
    return (
        'The quadratic estimator is exact with estimator.geometry = "sphere". '
        "Other estimators and null tests are always flat."
    )
