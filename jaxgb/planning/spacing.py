"""The lattice: its step for each wave and axis, and which of its rays are traced.

The step is the longest whose bound in `aliasing`, summed over the pilot rays, is a share of `tol`.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from ..beams.superposition import BeamTransport
from ..launch.lattice import Lattice, build_lattice, cell_counts
from ..model.job import Job
from ..numerics.points import Vector
from ..pipeline.aliasing import Aliasing, beam_aliasing
from ..pipeline.checks import LONGEST_STEP
from ..runtime.checks import warn
from ..runtime.memory import require_memory
from .pilot_beams import Measured
from .pilot_rays import PilotRays
from .regions import over_time
from .slack import tightened

# The share of `tol` that one axis of one wave may alias: there are up to three axes.
_AXIS_SHARE = 0.3
# Rays whose whole height is below this part of that share cannot decide a step.
_IGNORED = 0.1
# In widths. Data that needs a finer lattice is not smooth, and would never be satisfied.
_FINEST_STEP = 0.15
# Where rays spread, the integrand is narrower than a beam. The finest step follows it once it is
# this many times narrower.
_NARROWING = 4
# A rough amplitude has no bandwidth. It is given this many over its scale, so that the bound stays
# finite, and fails.
_MOST_BANDWIDTH = 12
# The bound errs high, by up to about this factor, so only a larger one is worth a warning.
_WARNED = 30
# The check allows this many times what the pilots alias, for the values of y between them.
_CHECK_MARGIN = 3
# Bisection over this range of steps, in so many halvings, ends within about 1%.
_RANGE, _HALVINGS = 300, 9


def longest_steps(
    error: Callable[[int, float], float], allowed: float, least: Vector, most: Vector | float
) -> tuple[Vector, float]:
    """Per axis, the longest step with `error(axis, step)` ≤ `allowed`; and the errors' sum."""
    low, high = np.array(least, float), _RANGE * np.array(least, float)
    for _ in range(_HALVINGS):
        trial = np.sqrt(low * high)
        fine = np.array([error(axis, step) <= allowed for axis, step in enumerate(trial)])
        low, high = np.where(fine, trial, low), np.where(fine, high, trial)
    steps = np.minimum(low, most)
    return steps, sum(itertools.starmap(error, enumerate(steps)))


def beam_spacing(
    job: Job, slack: float, transport: BeamTransport, measured: Measured
) -> tuple[list[Vector], list[Vector], Float[np.ndarray, "regions times"]]:
    """Each wave's steps and its amplitude's bandwidths, and the aliasing that the check allows."""
    (_, extents, coarse, *_), pilots, regions, levels = measured
    # Errors are relative to the volume of z whose rays reach a region.
    reaching = (np.exp(np.minimum(levels, 0)) * coarse.volume).sum(-1).mean(0)
    volume, tol = over_time(job, np.maximum(reaching, coarse.volume.max())), transport.launch.tol
    scales = [1 / np.maximum(1 / float(transport.width), extent.variation) for extent in extents]
    pairs = zip(extents, scales, strict=True)
    bandwidths = [np.minimum(extent.bandwidth, _MOST_BANDWIDTH / scale) for extent, scale in pairs]
    bounds = [
        beam_aliasing(pilot.beams, coarse, regions, coarse.per_ray(bandwidths), level)
        for pilot, level in zip(pilots, levels, strict=True)
    ]
    bound = jax.tree.map(lambda *leaves: np.stack(leaves, -4), *bounds)
    owner, share, found = (
        coarse.per_ray(range(len(extents))),
        tightened(_AXIS_SHARE * tol, slack),
        [],
    )

    def aliased(own: Aliasing, cells: np.ndarray, axis: int, step: float) -> float:
        return (own.error(axis, step) @ cells / volume).max()

    for k, scale in enumerate(scales):
        used = (owner == k) & (bound.inside.max((0, 1, 2)) > _IGNORED * share)
        own = Aliasing(*(part[..., used] for part in bound))
        narrowest = np.minimum(scale, _NARROWING / own.linear.max((1, 2, 3, 4), initial=1e-30))
        error = functools.partial(aliased, own, coarse.volume[used])
        found.append(longest_steps(error, share, _FINEST_STEP * narrowest, LONGEST_STEP * scale))
    steps, errors = zip(*found, strict=True)
    if sum(errors) > _WARNED * tol:
        warn(
            f"No affordable lattice of beams is sure to meet tol={tol:g}: the amplitude is not "
            "smooth, or the rays are too tangled. Smooth the data or the medium, or compare with "
            "`FullWave()`."
        )
    return list(steps), bandwidths, _CHECK_MARGIN * max(sum(errors), tol) * volume


def require_rays(boxes: list[np.ndarray], steps: list[Vector], per_ray: float, cure: str) -> None:
    rays = sum(cell_counts(box, step).prod() for box, step in zip(boxes, steps, strict=True))
    require_memory(rays * per_ray, f"Tracing {rays:,.0f} rays", cure)


def thinned_lattice(
    rays: PilotRays, steps: list[Vector], needed: np.ndarray, cells: float
) -> Lattice:
    """The lattice on the supports, kept only within so many `cells` round `needed` pilot rays."""
    coarse, supports = rays.lattice, [extent.support for extent in rays.extents]
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=len(coarse.step)))) * cells
    parts = zip(coarse.points, coarse.split(needed), coarse.split(coarse.step), strict=True)
    hulls = [(z.T[use][:, None] + corners * h[:, 0]).reshape(-1, len(z)) for z, use, h in parts]
    return build_lattice(supports, steps, hulls)
