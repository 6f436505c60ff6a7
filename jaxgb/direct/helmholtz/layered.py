"""Whether a sea is level, and how finely `Wavenumbers` must then integrate."""

import math

import numpy as np
from jaxtyping import Float

from ...model.failures import Unsupported
from ...model.job import Job
from ...numerics.points import fill, sample
from ...planning.sources.domain import Domain, survey_domain
from ...runtime.checks import as_leaf, as_leaves
from ...scene.samplers import speed_and_loss_at
from ...summation.regions import Regions
from ...summation.tiles import tile_coordinates
from ..targets import frequencies_of, last_echo, least_size, nudged, targets_of
from .wavenumbers import BLOCK, LAG, REPEAT, WIDTHS, Wavenumbers

# A cut-off of the spectrum over the width w disturbs the ranges under this over w.
_DISTURBED = 6.0
# The free field is taken out of g and added whole, so w need serve no range below these radians.
_NEAREST = 6.0
# A cell of the sweep is at most this many radians deep. A thin layer needs cells at any frequency,
# and a constant medium only enough to keep the sweep's growth in range.
_CELL_RADIANS, _LEAST_CELLS, _UNIFORM_CELLS = 2.0, 128, 16
# The step in κ serves at least this share of the depth as a range, since steep echoes come late.
_LEAST_RANGE = 0.25
# With a pattern it serves at least so many radians. The path then lies so near the real axis that
# Taylor's series holds for a pattern whose features are 5° wide.
_PATTERN_RADIANS = 6000.0
# Each wavenumber past the slowest wave's is work, so that speed takes this power of the slack.
_SLACK_POWER = 0.2
# A speed or a loss that differs by less than this share between two places is the same at both.
_SAME = 1e-6
# Points in the water, and past an open end, at which that is tried.
_POINTS, _OPEN_POINTS = 4096, 64
_NOT_LEVEL = "`FullWave()` serves a sea only if {}. Use `FrozenBeams()` or `Parabolic()`."


def _column(domain: Domain, omega: float) -> tuple[Float[np.ndarray, "2"], np.ndarray, bool]:
    """The depths to sweep, the speeds there, and whether the sea is level beside the pilots too."""
    problem, (ranges, span), water = domain.problem, domain.hull, domain.water
    ends = [np.min(water.top), np.max(water.bottom)] if water else [-np.inf, np.inf]
    wavelength, nodes = 2 * np.pi * domain.speed / omega, as_leaf([omega / (2 * np.pi)])
    span = np.where(np.isfinite(ends), ends, span + wavelength * np.array([-1, 1]))
    x, speeds, stays_level = fill(np.array([ranges, span]), _POINTS), [], True

    def at(y: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "2 points"]:
        return np.array(sample(speed_and_loss_at, (problem, as_leaf(y), nodes), x))

    def differ(one: np.ndarray, other: np.ndarray) -> bool:
        return bool((abs(one - other) > _SAME * abs(other)).any())

    for k, y in enumerate(domain.ys):
        wet = x[water.gaps(k, x.T).min(0) > 0] if water else x
        if differ(here := at(y, wet), at(y, wet * [0, 1])):
            raise Unsupported(_NOT_LEVEL.format("its speed and its loss do not vary with range"))
        for end, own, side in zip(ends, span, (-1, 1), strict=True):
            beyond = np.outer(own + side * domain.size * np.linspace(0, 1, _OPEN_POINTS), [0, 1])
            if np.isinf(end) and (differ(far := at(y, beyond), far[:, :1]) or np.isnan(far).any()):
                raise Unsupported(_NOT_LEVEL.format("it has a wall on each side where it varies"))
        beside = nudged(problem, y)
        stays_level &= k > 0 or not differ(at(beside, wet), at(beside, wet * [0, 1]))
        speeds.append(here[0])
    return span, np.concatenate(speeds), stays_level


def plan_layered(job: Job, ys: np.ndarray, slack: float, tol: float) -> Wavenumbers:
    problem = job.problem
    if not all(wall.flat for wall in problem.boundaries):
        raise Unsupported(_NOT_LEVEL.format("its boundaries are level"))
    if not all(wall.is_range_independent for wall in problem.boundaries):
        raise Unsupported(_NOT_LEVEL.format("each of its boundaries has one material"))
    domain = survey_domain(job, ys, least_size(job))
    omegas, synthesis = frequencies_of(job, lambda: last_echo(job, domain))
    span, speeds, stays_level = _column(domain, omegas.max())
    slowest = speeds.min() / slack**_SLACK_POWER
    highest = omegas.max() / slowest
    targets = targets_of(job, domain, highest, tol, synthesis)

    # The sweep's cells. Each depth that is read is an edge too.
    cells = int(slack * max(highest * np.ptp(span) / _CELL_RADIANS, _LEAST_CELLS))
    uniform = np.ptp(speeds) == 0 and not callable(problem.attenuation)
    edges = np.linspace(span[0], span[1], 1 + (_UNIFORM_CELLS if uniform else cells))
    read = np.asarray(tile_coordinates(targets.readout.tiles))[1].ravel()
    depths = np.unique(np.r_[as_leaf(edges), read])

    # Only points near a source need the wavenumbers far past k, which die out away from it.
    sources = np.concatenate(domain.positions, 1)
    nearest = min(Regions.of(domain.regions).distances(x).min() for x in sources.T) / slack
    width = _DISTURBED / max(nearest, _NEAREST / highest)
    furthest = abs(domain.hull[0, :, None] - sources[0]).max()
    furthest = slack * max(furthest, _LEAST_RANGE * np.ptp(span))
    if any(source.pattern for source in problem.waves):
        furthest = max(furthest, _PATTERN_RADIANS / highest)
    step = 2 * np.pi / (REPEAT * furthest)
    count = BLOCK * math.ceil(((highest + 2 * WIDTHS * width) / step + LAG) / BLOCK)
    sizes = {"depths": depths, "span": span, "step": step, "width": width}
    sizes = as_leaves(sizes | {"slowest": slowest, "furthest": furthest})
    return Wavenumbers(
        problem, as_leaf(omegas), targets, count=count, stays_level=stays_level, **sizes
    )
