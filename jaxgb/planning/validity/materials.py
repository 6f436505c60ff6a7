"""Warnings of a `HalfSpace` whose numbers seem to be in the wrong unit.

A `HalfSpace` checks its constants by itself. Its functions of y, and the speed of the water beside
it, are known only once a plan is made. They are judged at one typical y.
"""

import numpy as np
from jaxtyping import Array, Float

from ...model.materials import MAX_RELATIVE_DENSITY, HalfSpaces
from ...model.problem import ProblemSnapshot
from ...runtime.checks import as_leaf, warn
from ...runtime.engines import on_host, stage
from ...runtime.programs import COLD
from ...scene.materials import HalfSpaceReflector, SegmentedReflector
from ...scene.medium import Medium, medium_at

# Real materials are within this factor of a fluid's speed: gassy mud has a thirtieth of water's,
# and steel 17 times that of air. A mix of km/s and m/s gives a factor near 1,000.
_MAX_SPEED_RATIO = 100


def warn_of_material_units(medium: Medium, water_speed: float) -> None:
    """Warn of an implausible density or speed, in a medium whose arrays are on the host."""
    for boundary in medium.boundaries:
        reflector = boundary.reflection
        if isinstance(reflector, HalfSpaceReflector):
            half_spaces = np.asarray(reflector.values)[None]
        elif isinstance(reflector, SegmentedReflector) and reflector.half_spaces is not None:
            half_spaces = np.asarray(reflector.half_spaces)
        else:
            continue
        speeds, densities = half_spaces.T[:2]
        subject = f"The {'Seabed' if boundary.side > 0 else 'Surface'}'s `HalfSpace`"
        if densities.max() > MAX_RELATIVE_DENSITY:
            warn(
                f"{subject} has a `density` of {densities.max():g}, but that is relative to the "
                "water's, as 1.8 for sand. Divide it by the water's."
            )
        is_far = (speeds > _MAX_SPEED_RATIO * water_speed) | (
            _MAX_SPEED_RATIO * speeds < water_speed
        )
        if is_far.any():
            warn(
                f"{subject} has a `speed` of {speeds[is_far][0]:g}, and the water has "
                f"{water_speed:g}. Give both in the same unit. For a perfect reflector, use the "
                'material "soft" or "rigid".'
            )


@stage("Compiling the medium", COLD)
def _medium_and_speed(problem: ProblemSnapshot, y: Array, x: Array) -> tuple[Medium, Array]:
    medium = medium_at(problem, y)
    return medium, medium(x)


def warn_of_material_units_at(
    problem: ProblemSnapshot, y: Float[np.ndarray, " N"], x: Float[np.ndarray, " n"]
) -> None:
    """Do the same for a planner that has no medium at hand. The point x must be in the water."""
    materials = [boundary.material for boundary in problem.boundaries]
    # A `MaterialsByRange` keeps its half-spaces one level down.
    if any(isinstance(getattr(item, "half_spaces", item), HalfSpaces) for item in materials):
        arguments = (problem, as_leaf(y), as_leaf(x))
        medium, speed = on_host(lambda engine: engine.run(_medium_and_speed, *arguments))
        warn_of_material_units(medium, float(speed))
