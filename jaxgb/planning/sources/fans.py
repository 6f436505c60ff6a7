"""Choose the take-off directions of one source, from how fast its pilot rays diverge.

Neighbouring Gaussians must overlap, so the further the pilot rays stretch apart, the more rays each
radian needs. `measure_needs` finds that density. `choose_fans` meets it with one fan of rays, or if
that is cheaper, with one fan for each of a few intervals of time.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...model.source import Source
from ...runtime.memory import require_memory
from . import directions
from .directions import Directions
from .intervals import Interval, partition
from .lattice_spec import (
    BYTES_PER_POINT,
    MAX_ANGULAR_STEP,
    MEMORY_CURE,
    STRETCH_MARGIN,
    LatticeSpec,
)
from .survey import PilotSamples

# No ray's step is below this fraction of the median step. What stretches more is faded, and
# reported.
_MIN_STEP_FRACTION = 1 / 12
# In 3D all directions have one step. This fraction of the pilot rays may need a shorter one.
_UNRESOLVED_FRACTION_3D = 0.005
# Filters over a fan take this many pilot rays: each ray and its two neighbours.
_FILTER_RAYS = 3
# As timed in seas, to trace a ray costs this fraction of the work on its nodes.
_TRACING_COST = 0.15
# To launch and store it costs this fraction, however soon it ends.
_LAUNCH_COST = 0.12


class Needs(NamedTuple):
    """What the pilot rays require of the lattice.

    Attributes:
        density: The rays for each radian of θ that each sample needs.
        max_density: No fan is denser than this. What needs more is faded, and reported.
        stretch: The widths that a Gaussian moves for each radian, at the highest frequency.
        energy: The squared height (amplitude) of each sample that contributes, and otherwise zero.
    """

    density: Float[np.ndarray, "pilots times rays"]
    max_density: float
    stretch: Float[np.ndarray, "pilots times rays"]
    energy: Float[np.ndarray, "pilots times rays"]


def measure_needs(
    samples: PilotSamples, near: Bool[np.ndarray, "times rays"], spec: LatticeSpec
) -> Needs:
    """Return the density of rays that resolves the samples that are `near`, and so contribute."""
    height = np.array([paths.strength * samples.height * near for paths in samples.paths])
    stretch = np.array(
        [
            spec.widths.stretch(paths.time, paths.speed, paths.rows(samples.dim))
            for paths in samples.paths
        ]
    )
    # `band` holds the frequencies and the tolerance.
    stretch *= np.sqrt(spec.band.highest)
    density = STRETCH_MARGIN * np.where(height > 0, stretch / spec.band.step(height), 0)
    ray_density = _ray_density(density, samples.dim)
    median_density = np.median(ray_density[ray_density > 0]) if ray_density.any() else 0
    max_density = max(median_density / _MIN_STEP_FRACTION, 1 / MAX_ANGULAR_STEP)
    return Needs(density, max_density, stretch=stretch, energy=height**2)


def _ray_density(
    density: Float[np.ndarray, "pilots times rays"], dim: int
) -> Float[np.ndarray, " rays"]:
    """Return the maximum density that each pilot ray needs, over these times and all pilots."""
    density = density.max(1, initial=0)
    if dim == 2:
        # A lone ray that stretches far more than both its neighbours has grazed something.
        density = scipy.ndimage.median_filter(density, (1, _FILTER_RAYS))
    return density.max(0)


def choose_fans(
    source: Source,
    samples: PilotSamples,
    *,
    needs: Needs,
    time_steps: Float[np.ndarray, "times rays"],
    spec: LatticeSpec,
) -> list[tuple[Directions, Interval]]:
    """Return the cheapest set of fans, each with the interval of time that it covers.

    Args:
        source: The source, for its pattern.
        samples: Its pilot rays.
        needs: The result of `measure_needs`.
        time_steps: The lattice's step in time at each sample. It is infinite where there are no
            nodes.
        spec: What all the sources share.
    """
    times = samples.times
    # The fraction of a single fan's nodes that would be at each time.
    node_fractions = (1 / time_steps).sum(1)
    node_fractions /= node_fractions.sum() or 1

    def angular_steps(time_selection: Any) -> Float[np.ndarray, " rays"]:
        density = _ray_density(needs.density[:, time_selection], samples.dim)
        return 1 / np.clip(density, 1 / MAX_ANGULAR_STEP, needs.max_density) / spec.safety_factor

    def fan_for(interval: Interval) -> Directions:
        steps = angular_steps(interval.contains(times, margin=samples.time_step))
        shortest = float(angular_steps(slice(None)).min())
        fan = _fan_with_steps(source, samples.directions, steps, shortest=shortest)
        return fan.take(directions.pattern_of(source, fan.vectors) != 0)

    def cost_of_ray(interval: Interval) -> float:
        tracing = _TRACING_COST * np.mean(times < interval.end) + _LAUNCH_COST
        return node_fractions[interval.contains(times)].sum() + tracing

    def cost(fans: list[tuple[Directions, Interval]]) -> float:
        return sum(len(fan.step) * cost_of_ray(interval) for fan, interval in fans)

    max_fans = spec.max_fans if node_fractions.any() else 1
    candidates = []
    for fan_count in range(1, 1 + max_fans):
        # The joins are placed so that a single fan would have equally many nodes in each interval.
        joins = np.searchsorted(node_fractions.cumsum(), np.arange(1, fan_count) / fan_count)
        steps_at_joins = time_steps[joins]
        longest_steps = np.max(steps_at_joins, 1, where=np.isfinite(steps_at_joins), initial=0)
        intervals = partition(times[joins], longest_steps, spec.band)
        candidates.append([(fan_for(interval), interval) for interval in intervals])
    return min(candidates, key=cost)


def _fan_with_steps(
    source: Source,
    pilot_directions: Directions,
    steps: Float[np.ndarray, " rays"],
    *,
    shortest: float,
) -> Directions:
    """Return a fan that resolves the source's pattern, and has these `steps` at the pilot rays.

    `shortest` is the minimum step of any of the source's fans. It sets the step at a jump of the
    pattern.
    """
    if len(pilot_directions.vectors) == 3:
        step = float(np.quantile(steps, _UNRESOLVED_FRACTION_3D))
        step = min(step, directions.step_on_sphere(source))
        require_memory(BYTES_PER_POINT * 4 * np.pi / step**2, "The fan of rays", MEMORY_CURE)
        return directions.sphere(step)
    angles = directions.circle_angles()
    # The shortest step of each ray and its neighbours also holds for the angles between them.
    pilot_steps = scipy.ndimage.minimum_filter(steps, _FILTER_RAYS)
    circle_steps = np.interp(angles, pilot_directions.angles, pilot_steps, period=2 * np.pi)
    is_silent = directions.pattern_of(source, directions.on_circle(angles)) == 0
    circle_steps[is_silent] = MAX_ANGULAR_STEP
    ray_count = 2 * np.pi * float(np.mean(1 / circle_steps))
    require_memory(BYTES_PER_POINT * ray_count, "The fan of rays", MEMORY_CURE)
    return directions.graded_circle(directions.within_pattern(source, circle_steps, shortest))
