"""Find which of the pilot rays contribute and when, and choose the widths of the Gaussians.

`survey_rays` traces a coarse fan at each pilot (a value of y that stands for the inputs' range),
and samples it at even times. Each sample stands for a cell of directions and times. A cell is
"near" if its Gaussians reach a window or a receiver. `choose_widths` then measures how the medium
focuses and bends the rays in those cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...beams.widths import Widths
from ...launch.point import SourceRays, TakeOff
from ...numerics.matrices import total
from ...numerics.points import bounding_box
from ...runtime.programs import free_threads, in_threads
from ..water import MAX_IMAGES
from .directions import Directions, even_fan, pattern_of
from .domain import Domain
from .pilots import PilotFan, PilotPaths, shoot_fans
from .regimes import BENDING_FRACTION, regime_of

# The pilot rays are sampled at this many times. The cell between two times is counted with each.
_TIME_SAMPLES = 96
# If the last contribution comes before this fraction of the last time, many samples are wasted. The
# times are then laid out again,
_RESAMPLE_FRACTION = 0.7
# up to this many of the old samples after that contribution.
_SPARE_TIME_SAMPLES = 2
# The last contribution is sought with Gaussians wider than any that will be chosen. Their plateau,
# the time that caps their width (`Widths`), is this many times the time across the domain.
_WIDEST_PLATEAU_CROSSINGS = 2
# Until the plateau is known, it is taken to be this fraction of the time across the domain.
GUESSED_PLATEAU_FRACTION = 0.25
# At a caustic or on a grazing ray the rate of focusing has no bound. So a fan counts as spread by
# at least this fraction of the distance travelled.
_MIN_SPREAD_FRACTION = 1e-3
# The plateau is this fraction of the time over which the medium focuses a beam. A shorter one tends
# to geometrical optics, which fails at caustics. A longer one feels more of the medium than its
# rays do.
_FOCAL_FRACTION = 1.0
# The medium counts as focusing if it would focus a beam within this many times the travel time.
_FOCUSING_TRAVEL_TIMES = 3.0
# The plateau is at least this many radians of phase, below which a Gaussian has no direction.
_MIN_PLATEAU_RADIANS = 6
# In a sea the rays are nearly horizontal, so Gaussians may be this many times as long as deep.
_MAX_ASPECT_RATIO = 4.0


class PilotSamples(NamedTuple):
    """One source's pilot rays at even times.

    Attributes:
        directions: The rays' take-off directions.
        height: The modulus of the source's pattern in each direction, over its maximum.
        paths: The rays at each pilot.
    """

    directions: Directions
    height: Float[np.ndarray, " rays"]
    paths: list[PilotPaths]

    @property
    def dim(self) -> int:
        return len(self.directions.vectors)

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.paths[0].time[:, 0]

    @property
    def time_step(self) -> float:
        return float(self.times[1] - self.times[0])

    def cell(self, paths: PilotPaths) -> Float[np.ndarray, "n times rays"]:
        """Return half the extent, on each axis, of the cell that each sample stands for."""
        rows = paths.rows(self.dim)
        # The spread has the axes (across, across, times, rays), and the normals (across, n, ...).
        across = np.sqrt((rows.spread**2).sum((0, 1))) * self.directions.step / 2
        # A grazing ray's frame is far larger than the distance to its neighbours.
        across = np.minimum(across, paths.speed * paths.time)
        along = paths.speed * self.time_step / 2
        return np.sqrt((rows.normals**2).sum(0)) * across + abs(rows.heading) * along

    def reach(
        self, paths: PilotPaths, widths: Widths, omega: float, cutoff: float
    ) -> Float[np.ndarray, "n times rays"]:
        """Return how far each Gaussian's log amplitude stays above `cutoff`, on each axis."""
        with np.errstate(divide="ignore"):
            excess = np.maximum(np.log(paths.strength * self.height) - cutoff, 0)
        return paths.speed * np.sqrt(2 * excess * widths.durations(paths.time) / omega)

    def near(
        self, domain: Domain, widths: Widths, omega: float, cutoff: float, side: float = 0
    ) -> Bool[np.ndarray, "times rays"]:
        """Return whether each cell's Gaussians reach a region, at any pilot or between pilots.

        Args:
            domain: The regions, which are boxes round the windows and the receivers.
            widths: The Gaussians' widths.
            omega: The lowest angular frequency, at which they are widest.
            cutoff: The log of the height below which a Gaussian is left out.
            side: The length that sets how far rays start beside the source. If it is not zero,
                those rays count too.
        """
        dim = domain.problem.dim
        # Each cell gets one box round its Gaussians at all the pilots, to cover the y between them.
        low = np.inf
        high = -np.inf
        for paths in self.paths:
            is_above_cutoff = paths.strength * self.height > np.exp(cutoff)
            # The offsets' variance, side·c₀/ω, is carried along the ray by ∂q/∂s.
            variance_growth = (paths.rows(dim).side_spread ** 2).sum((0, 1))
            squared_offset_reach = -2 * cutoff * side * domain.speed / omega * variance_growth
            reach = np.sqrt(self.reach(paths, widths, omega, cutoff) ** 2 + squared_offset_reach)
            half_extent = reach + 2 * self.cell(paths)
            position = paths.state[:dim]
            low = np.minimum(low, np.where(is_above_cutoff, position - half_extent, np.inf))
            high = np.maximum(high, np.where(is_above_cutoff, position + half_extent, -np.inf))
        # Each box is (n, 2, 1, 1), against the (n, times, rays) of `low` and `high`.
        boxes = domain.regions[..., None, None]
        return np.any([((low <= box[:, 1]) & (box[:, 0] <= high)).all(0) for box in boxes], 0)


def visited_box(
    domain: Domain, samples: list[PilotSamples], near: list[Bool[np.ndarray, "times rays"]]
) -> Float[np.ndarray, "n 2"]:
    """Return the box round the domain, and round each pilot ray up to its last contribution."""
    dim = len(domain.hull)
    points = [domain.hull.T]
    for source_samples, source_near in zip(samples, near, strict=True):
        will_contribute = np.logical_or.accumulate(source_near[::-1])[::-1]
        for paths in source_samples.paths:
            points.append(paths.state[:dim, will_contribute & (paths.strength > 0)].T)
    return bounding_box(np.concatenate(points))


def take_offs(fans: list[Directions]) -> TakeOff:
    """Join the fans, one for each source, into one set of rays without offsets."""
    vectors = np.concatenate([fan.vectors for fan in fans], 1)
    source = np.repeat(np.arange(len(fans)), [len(fan.step) for fan in fans])
    return TakeOff(source=source, direction=vectors, offset=0 * vectors[1:])


def survey_rays(
    domain: Domain,
    rays: SourceRays,
    omega: float,
    cutoff: float,
    until: float,
    safety_factor: float,
) -> tuple[list[PilotSamples], list[PilotFan]]:
    """Trace the pilot rays, and sample them up to the last time at which any can contribute.

    Args:
        domain: The sources, the receivers and the pilots.
        rays: How the rays start and stop.
        omega: The lowest angular frequency, at which the Gaussians are widest.
        cutoff: The log of the height below which a Gaussian is left out.
        until: The time at which the rays stop.
        safety_factor: The factor on the number of rays.

    Returns:
        The samples of each source, and for each pilot, all the rays after each of their steps.
    """
    problem = domain.problem
    dim = problem.dim
    ray_count = int(safety_factor * regime_of(problem).pilot_rays)
    fans = [even_fan(source, dim, ray_count) for source in problem.waves]
    take_off = take_offs(fans)
    heights = []
    for source, fan in zip(problem.waves, fans, strict=True):
        modulus = abs(pattern_of(source, fan.vectors))
        heights.append(modulus / modulus.max())
    pilot_fans = shoot_fans(domain, rays, take_off, until)

    def sample_until(end_time: float) -> list[PilotSamples]:
        times = (np.arange(_TIME_SAMPLES) + 0.5) * end_time / _TIME_SAMPLES
        sampled = in_threads(lambda fan: fan.paths.at(times, dim), pilot_fans, free_threads())
        samples = []
        for index, (fan, height) in enumerate(zip(fans, heights, strict=True)):
            is_of_source = take_off.source == index
            samples.append(
                PilotSamples(fan, height, [paths.take(is_of_source) for paths in sampled])
            )
        return samples

    end_time = max(fan.paths.time.max() for fan in pilot_fans)
    samples = sample_until(end_time)
    widest = Widths(np.full(dim, _WIDEST_PLATEAU_CROSSINGS * domain.size / domain.speed))

    def last_contribution(source_samples: PilotSamples) -> float:
        near = source_samples.near(domain, widest, omega, cutoff)
        return source_samples.times[near.any(1)].max(initial=0)

    spare_time = _SPARE_TIME_SAMPLES * end_time / _TIME_SAMPLES
    needed_time = max(map(last_contribution, samples)) + spare_time
    if 0 < needed_time < _RESAMPLE_FRACTION * end_time:
        samples = sample_until(needed_time)
    return samples, pilot_fans


class _RayMeans(NamedTuple):
    """Means over the samples that contribute, weighted by their energy.

    Attributes:
        root_focusing: That of √f, for the rate of focusing f = c^(3/2)·√(|η_s|/|ξ_θ|). The square
            root keeps the few rays by a caustic from ruling the mean.
        bending: That of |∇c|, averaged along the ray so far.
        steepness: That of the heading's squared vertical component.
        time: That of the travel time.
        speed: That of the speed.
    """

    root_focusing: float
    bending: float
    steepness: float
    time: float
    speed: float


def _ray_means(
    domain: Domain, samples: list[PilotSamples], omega: float, cutoff: float
) -> _RayMeans | None:
    """Return the means over all the sources and pilots, or None if no ray contributes."""
    dim = domain.problem.dim
    crossing_time = domain.size / domain.speed
    guessed_widths = Widths(np.full(dim, GUESSED_PLATEAU_FRACTION * crossing_time))
    # The rate of focusing is bounded, since a grazing ray's would swamp the mean.
    max_focusing = 1 / (_MIN_SPREAD_FRACTION * crossing_time)
    total_energy = 0.0
    sums = np.zeros(len(_RayMeans._fields))
    for source_samples in samples:
        near = source_samples.near(domain, guessed_widths, omega, cutoff)
        for paths in source_samples.paths:
            rows = paths.rows(dim)
            energy = near * (paths.strength * source_samples.height) ** 2
            # A beam of the width w spreads as ξ_θ/w, and is focused as η_s·w. Those balance at f.
            spread = np.sqrt((rows.spread**2).sum((0, 1)))
            side_tilt = np.sqrt((rows.side_tilt**2).sum((0, 1)))
            min_spread = _MIN_SPREAD_FRACTION * paths.speed * paths.time
            focusing = paths.speed**1.5 * np.sqrt(side_tilt / (spread + min_spread))
            samples_so_far = np.arange(1, len(energy) + 1)[:, None]
            # These are in the order of the fields of `_RayMeans`.
            quantities = (
                np.minimum(focusing, max_focusing) ** 0.5,
                np.cumsum(paths.gradient, 0) / samples_so_far,
                rows.heading[-1] ** 2,
                paths.time,
                paths.speed,
            )
            total_energy += np.sum(energy)
            sums += [np.sum(energy * quantity) for quantity in quantities]
    if not total_energy:
        return None
    return _RayMeans(*(sums / total_energy))


def choose_widths(
    domain: Domain, samples: list[PilotSamples], omega: float, cutoff: float
) -> tuple[Widths, bool]:
    """Return the Gaussians' widths, and whether the medium focuses the rays.

    The plateau is about the shortest of three times: that in which the medium focuses a beam, that
    in which it bends a ray, and the travel time. With the means of `_RayMeans`,

        1/plateau² = (mean(√f)²/focal fraction)² + (mean|∇c|/bending fraction)² + 1/mean(t)².

    Args:
        domain: The sources and the receivers.
        samples: Each source's pilot rays.
        omega: The lowest angular frequency.
        cutoff: The log of the height below which a Gaussian is left out.
    """
    dim = domain.problem.dim
    means = _ray_means(domain, samples, omega, cutoff)
    if means is None:
        return Widths(np.full(dim, domain.size / domain.speed)), False
    focusing = means.root_focusing**2
    focuses = bool(focusing * means.time * _FOCUSING_TRAVEL_TIMES > 1)
    bending_fraction = BENDING_FRACTION if focuses else regime_of(domain.problem).unfocused_bending
    rates = np.array([focusing / _FOCAL_FRACTION, means.bending / bending_fraction, 1 / means.time])
    plateau = max(total(rates**2) ** -0.5, _MIN_PLATEAU_RADIANS / omega)
    if domain.water is None:
        return Widths(np.full(dim, plateau)), focuses

    # In depth, a Gaussian may reach no further than its longest chain of images.
    max_plateau = omega * (MAX_IMAGES * domain.water.depth / means.speed) ** 2 / (-2 * cutoff)
    depth_plateau = min(plateau, max_plateau)
    # In range it may be longer, as far as the bending and the travel time allow.
    squared_aspect_ratio = np.clip(1 / means.steepness, 1, _MAX_ASPECT_RATIO**2)
    range_plateau = min(depth_plateau * squared_aspect_ratio, 1 / rates[1:].max())
    return Widths(np.array([max(range_plateau, depth_plateau), depth_plateau])), focuses
