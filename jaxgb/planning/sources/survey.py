"""Which of the pilots' rays are heard and when, and how wide their Gaussians should be."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...beams.widths import Widths
from ...launch.point import SourceRays, TakeOff
from ...numerics.matrices import total
from ...numerics.points import hull
from ...runtime.programs import free_threads, in_threads
from ..water import MOST_IMAGES
from .directions import Directions, even_fan, pattern_of
from .domain import Domain
from .pilots import PilotFan, PilotPaths, shoot_fans
from .regimes import BENDING_FRACTION, regime_of

# Times at which they are looked at. The cell between two is counted with each.
_TIMES = 96
# Those times are laid out again if the last ray is heard before this share of the last of them.
_EARLIER = 0.7
# Until the plateau is known, it is taken to be this share of the time across the domain.
GUESSED_SHARE = 0.25
# At a caustic, or on a grazing ray, a fan counts as spread by at least this share of the way.
_LEAST_SPREAD = 1e-3
# The plateau is this share of the time over which the medium focuses a beam. Shorter tends to
# geometrical optics, which fails at caustics, and longer feels more of the medium than its rays do.
_FOCAL_SHARE = 1.0
# The medium focuses if it does so within this many times the rays' travel time.
_FOCUSING = 3.0
# The plateau is at least so many radians of phase, below which a Gaussian has no direction.
_LEAST_RADIANS = 6
# In a sea the rays are nearly level, and Gaussians may be up to this many times as long as deep.
_MOST_ASPECT = 4.0


class PilotSamples(NamedTuple):
    """One source's pilot rays at even times, for each pilot. `height` is the pattern's."""

    directions: Directions
    height: Float[np.ndarray, " rays"]
    paths: list[PilotPaths]

    @property
    def times(self) -> Float[np.ndarray, " times"]:
        return self.paths[0].time[:, 0]

    @property
    def time_step(self) -> float:
        return float(self.times[1] - self.times[0])

    def cell(self, paths: PilotPaths) -> Float[np.ndarray, "n times rays"]:
        """Half the extent of the cell of rays and times that each point stands for."""
        rows = paths.rows(len(self.directions.vectors))
        across = np.sqrt((rows.spread**2).sum((0, 1))) * self.directions.step / 2
        # A grazing ray's frame is far larger than the distance to its neighbours.
        across = np.minimum(across, paths.speed * paths.time)
        along = paths.speed * self.time_step / 2
        return np.sqrt((rows.normals**2).sum(0)) * across + abs(rows.heading) * along

    def reach(self, paths: PilotPaths, widths: Widths, omega: float, cutoff: float) -> np.ndarray:
        """How far each Gaussian stays above the cut-off, on each axis."""
        with np.errstate(divide="ignore"):
            excess = np.maximum(np.log(paths.strength * self.height) - cutoff, 0)
        return paths.speed * np.sqrt(2 * excess * widths.durations(paths.time) / omega)

    def near(
        self, domain: Domain, widths: Widths, omega: float, cutoff: float, side: float = 0
    ) -> Bool[np.ndarray, "times rays"]:
        """Whether a cell's Gaussians reach a region, at any pilot or between them.

        A `side` is that of `SourceRays`: the rays with offsets then count too.
        """
        n, low, high = domain.problem.dim, np.inf, -np.inf
        for paths in self.paths:
            loud = paths.strength * self.height > np.exp(cutoff)
            # The offsets' variance, side·c₀/ω, is carried along the ray by ∂q/∂s.
            carried = (paths.rows(n).side_spread ** 2).sum((0, 1))
            aside = -2 * cutoff * side * domain.speed / omega * carried
            reach = np.sqrt(self.reach(paths, widths, omega, cutoff) ** 2 + aside)
            half = reach + 2 * self.cell(paths)
            low = np.minimum(low, np.where(loud, paths.state[:n] - half, np.inf))
            high = np.maximum(high, np.where(loud, paths.state[:n] + half, -np.inf))
        boxes = domain.regions[..., None, None]
        return np.any([((low <= box[:, 1]) & (box[:, 0] <= high)).all(0) for box in boxes], 0)


def visited_box(
    domain: Domain, samples: list[PilotSamples], near: list
) -> Float[np.ndarray, "n 2"]:
    """The box of the domain, and of all the pilot rays up to the last time that each is heard."""
    places = [domain.hull.T]
    for each, own in zip(samples, near, strict=True):
        before = np.logical_or.accumulate(own[::-1])[::-1]
        places += [p.state[: len(domain.hull), before & (p.strength > 0)].T for p in each.paths]
    return hull(np.concatenate(places))


def take_offs(fans: list[Directions]) -> TakeOff:
    vectors = np.concatenate([fan.vectors for fan in fans], 1)
    source = np.repeat(np.arange(len(fans)), [len(fan.step) for fan in fans])
    return TakeOff(source, vectors, 0 * vectors[1:])


def survey_rays(
    domain: Domain, rays: SourceRays, omega: float, cutoff: float, until: float, slack: float
) -> tuple[list[PilotSamples], list[PilotFan]]:
    """Each source's pilots, up to the last time at which any can be heard; and their knots."""
    problem, n = domain.problem, domain.problem.dim
    count = int(slack * regime_of(problem).pilot_rays)
    fans = [even_fan(source, n, count) for source in problem.waves]
    take_off, heights = take_offs(fans), []
    for source, fan in zip(problem.waves, fans, strict=True):
        size = abs(pattern_of(source, fan.vectors))
        heights.append(size / size.max())
    pilot_fans = shoot_fans(domain, rays, take_off, until)

    def until_time(last: float) -> list[PilotSamples]:
        times = (np.arange(_TIMES) + 0.5) * last / _TIMES
        even = in_threads(lambda fan: fan.paths.at(times, n), pilot_fans, free_threads())
        owns = (take_off.source == k for k in range(len(fans)))
        parts = ([PilotPaths(*(a[..., own] for a in paths)) for paths in even] for own in owns)
        return list(map(PilotSamples, fans, heights, parts))

    last = max(fan.paths.time.max() for fan in pilot_fans)
    samples, widest = until_time(last), Widths(np.full(n, 2 * domain.size / domain.speed))
    times = [h.times[h.near(domain, widest, omega, cutoff).any(1)].max(initial=0) for h in samples]
    if 0 < (latest := max(times) + 2 * last / _TIMES) < _EARLIER * last:
        samples = until_time(latest)
    return samples, pilot_fans


def choose_widths(
    domain: Domain, samples: list[PilotSamples], omega: float, cutoff: float
) -> tuple[Widths, bool]:
    """The widths, and whether the medium focuses the rays.

    With means over the energy that is heard, and the rate of focusing f = c^(3/2)·√(|η_s|/|ξ_θ|),

        1/plateau² = (mean(√f)²/focal share)² + (mean|∇c|/bending share)² + 1/mean(t)².

    The mean of the root keeps the few rays by a caustic from ruling it.
    """
    n, crossing = domain.problem.dim, domain.size / domain.speed
    sums = np.zeros(6)
    for each in samples:
        near = each.near(domain, Widths(np.full(n, GUESSED_SHARE * crossing)), omega, cutoff)
        for paths in each.paths:
            rows, weight = paths.rows(n), near * (paths.strength * each.height) ** 2
            # A beam of the width w spreads as ξ_θ/w, and is focused as η_s·w. Those balance here.
            spread, tilt = (np.sqrt((a**2).sum((0, 1))) for a in (rows.spread, rows.side_tilt))
            rate = paths.speed**1.5 * np.sqrt(
                tilt / (spread + _LEAST_SPREAD * paths.speed * paths.time)
            )
            count = np.arange(1, len(weight) + 1)[:, None]
            bending = np.cumsum(paths.gradient, 0) / count
            # The rates are bounded, since a grazing ray's would swamp the mean.
            parts = (
                1,
                np.minimum(rate, 1 / (_LEAST_SPREAD * crossing)) ** 0.5,
                bending,
                rows.heading[-1] ** 2,
            )
            sums += [np.sum(weight * part) for part in (*parts, paths.time, paths.speed)]
    if not sums[0]:
        return Widths(np.full(n, crossing)), False
    root, bending, steepness, time, speed = sums[1:] / sums[0]
    focuses = bool(root**2 * time * _FOCUSING > 1)
    share = BENDING_FRACTION if focuses else regime_of(domain.problem).unfocused_bending
    rates = np.array([root**2 / _FOCAL_SHARE, bending / share, 1 / time])
    plateau = max(total(rates**2) ** -0.5, _LEAST_RADIANS / omega)
    if domain.water is None:
        return Widths(np.full(n, plateau)), focuses
    plateau = min(plateau, omega * (MOST_IMAGES * domain.water.depth / speed) ** 2 / (-2 * cutoff))
    along = min(plateau * np.clip(1 / steepness, 1, _MOST_ASPECT**2), 1 / rates[1:].max())
    return Widths(np.array([max(along, plateau), plateau])), focuses
