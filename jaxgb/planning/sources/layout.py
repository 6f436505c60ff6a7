"""One source's rays and the points on them: as fine as its pilots stretch, where they are heard."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import scipy.spatial
from jaxtyping import Bool, Float

from ...beams.widths import Widths, duration, from_even, to_even
from ...launch.point import Layout, Nodes, TakeOff
from ...model.source import Source
from ...numerics.packing import pad_to, rounded_count
from ...pipeline.source_rays import lattice_error
from ...runtime.engines import concatenated
from ...runtime.memory import require_memory
from . import directions
from .band import Band
from .directions import Directions
from .intervals import Interval, partition
from .survey import PilotSamples

# Rays between the pilots stretch a little more.
_STRETCH_MARGIN = 1.1
# No two rays are further apart than this, in radians, so that each region has some to check it.
_WIDEST_STEP = 0.1
# No ray's step is below this share of the usual one. What stretches more is faded, and reported.
_LEAST_STEP = 1 / 12
# In 3D one step serves all directions. This share of the pilot rays may want a shorter one.
_STEEPEST_SHARE = 0.005
_BYTES_PER_POINT = 400
# As timed in seas: to trace a ray costs this fraction of the work on its nodes,
_TRACING_COST = 0.15
# and to launch and store it this fraction, however soon it ends.
_LAUNCH_COST = 0.12
_CURE = "Use a lower frequency, a smaller domain, a narrower `pattern` or a larger `tol`."


class LatticeSpec(NamedTuple):
    """What all sources share. Each direction has the `offsets`, each of that `offset_measure`.

    The time may be divided among up to `max_fans` fans of rays.
    """

    widths: Widths
    band: Band
    slack: float
    until: float
    offsets: Float[np.ndarray, "across count"]
    offset_measure: float
    max_fans: int


class Spans(NamedTuple):
    """For each ray: its first and last time, and the `plateau` and the step of its even times."""

    first: Float[np.ndarray, " rays"]
    last: Float[np.ndarray, " rays"]
    plateau: Float[np.ndarray, " rays"]
    even: Float[np.ndarray, " rays"]


class _Needs(NamedTuple):
    """What the pilot rays ask of the lattice.

    Attributes:
        density: The rays for each radian of θ that each point needs.
        max_density: What stretches more than this allows for is faded, and reported.
        stretch: See `Widths.stretch`. It is at the highest frequency.
    """

    density: Float[np.ndarray, "pilots times rays"]
    max_density: float
    stretch: Float[np.ndarray, "pilots times rays"]
    energy: Float[np.ndarray, "pilots times rays"]


def _needs(samples: PilotSamples, near: np.ndarray, spec: LatticeSpec) -> _Needs:
    (widths, band), n = spec[:2], len(samples.directions.vectors)
    height = np.array([paths.strength * samples.height * near for paths in samples.paths])
    stretch = np.array([widths.stretch(p.time, p.speed, p.rows(n)) for p in samples.paths])
    stretch *= np.sqrt(band.highest)
    density = _STRETCH_MARGIN * np.where(height > 0, stretch / band.step(height), 0)
    of_rays = _ray_density(density, n)
    usual = np.median(of_rays[of_rays > 0]) if of_rays.any() else 0
    return _Needs(density, max(usual / _LEAST_STEP, 1 / _WIDEST_STEP), stretch, height**2)


def _ray_density(density: Float[np.ndarray, "pilots times rays"], dim: int) -> np.ndarray:
    """The most that each pilot ray needs at these times."""
    density = density.max(1, initial=0)
    # A lone ray that stretches far more than both its neighbours has grazed something.
    return (scipy.ndimage.median_filter(density, (1, 3)) if dim == 2 else density).max(0)


def _fans(
    source: Source, samples: PilotSamples, needs: _Needs, steps: np.ndarray, spec: LatticeSpec
) -> list[tuple[Directions, Interval]]:
    """One fan of rays, or if that is cheaper, one for each of a few intervals of time.

    The `steps` are those in time, at each point of the pilot rays. They are infinite where there
    are no nodes.
    """
    times, pilots = samples.times, samples.directions
    nodes = (1 / steps).sum(1)
    nodes /= nodes.sum() or 1

    def angular_steps(is_inside: Any) -> Float[np.ndarray, " rays"]:
        density = _ray_density(needs.density[:, is_inside], len(pilots.vectors))
        return 1 / np.clip(density, 1 / _WIDEST_STEP, needs.max_density) / spec.slack

    def fan_for(interval: Interval) -> Directions:
        wanted = angular_steps(interval.contains(times, margin=samples.time_step))
        fan = _fan(source, pilots, wanted, shortest=float(angular_steps(slice(None)).min()))
        return fan.take(directions.pattern_of(source, fan.vectors) != 0)

    def cost_of_ray(interval: Interval) -> float:
        tracing = _TRACING_COST * np.mean(times < interval.end) + _LAUNCH_COST
        return nodes[interval.contains(times)].sum() + tracing

    choices = []
    for count in range(1, 1 + (spec.max_fans if nodes.any() else 1)):
        # One fan would have equally many nodes in each interval.
        rows = np.searchsorted(nodes.cumsum(), np.arange(1, count) / count)
        longest = np.max(steps[rows], 1, where=np.isfinite(steps[rows]), initial=0)
        intervals = partition(times[rows], longest, spec.band)
        choices.append([(fan_for(interval), interval) for interval in intervals])
    return min(choices, key=lambda fans: sum(len(f.step) * cost_of_ray(i) for f, i in fans))


def _fan(source: Source, pilots: Directions, steps: np.ndarray, shortest: float) -> Directions:
    """With the pilots' `steps` in θ. `shortest` is the least that any of the fans needs."""
    if len(pilots.vectors) == 3:
        step = float(np.quantile(steps, _STEEPEST_SHARE))
        step = min(step, directions.step_on_sphere(source))
        require_memory(_BYTES_PER_POINT * 4 * np.pi / step**2, "The fan of rays", _CURE)
        return directions.sphere(step)
    angles, own = directions.circle_angles(), np.arctan2(*pilots.vectors[::-1])
    wanted = np.interp(angles, own, scipy.ndimage.minimum_filter(steps, 3), period=2 * np.pi)
    wanted[directions.pattern_of(source, directions.on_circle(angles)) == 0] = _WIDEST_STEP
    count = 2 * np.pi * float(np.mean(1 / wanted))
    require_memory(_BYTES_PER_POINT * count, "The fan of rays", _CURE)
    return directions.graded_circle(directions.within_pattern(source, wanted, shortest))


def _spans(samples: PilotSamples, near: np.ndarray, spec: LatticeSpec) -> Spans:
    """Those of the pilot rays. A steep ray's Gaussians are short along it, and need short steps."""
    n, times, plateaus = (
        len(samples.directions.vectors),
        samples.times[:, None],
        spec.widths.plateau,
    )
    margin = spec.slack * samples.time_step
    first = np.where(near, times - margin, np.inf).min(0).clip(0)
    last = np.where(near, times + margin, -np.inf).max(0).clip(None, spec.until)
    steep = np.max([(p.rows(n).heading[-1] ** 2 * near).max(0) for p in samples.paths], 0)
    plateau = 1 / ((1 - steep) / plateaus[0] + steep / plateaus[-1])
    bending = np.max([(p.gradient * near).sum(0) / near.sum(0).clip(1) for p in samples.paths], 0)
    # In widths for each unit of σ: √(2ω) from the motion, and |∇c|·S times that from the turning.
    stretch = np.sqrt(2 * spec.band.highest * (1 + (bending * plateau) ** 2))
    return Spans(first, last, plateau, spec.band.step() / (_STRETCH_MARGIN * stretch))


def lay_out(
    index: int,
    source: Source,
    samples: PilotSamples,
    near: Bool[np.ndarray, "times rays"],
    spec: LatticeSpec,
) -> tuple[Layout, Float[np.ndarray, "times rays"], float]:
    """The layout; how many points each pilot's stands for; and the share of energy unresolved."""
    pilots, n = samples.directions, len(samples.directions.vectors)
    needs, spans = _needs(samples, near, spec), _spans(samples, near, spec)
    # dt = √(2s)·dσ.
    time_steps = spans.even * np.sqrt(2 * duration(spans.plateau, samples.times[:, None]))
    time_steps = np.where(near, time_steps, np.inf)
    layouts, rays_in_cell, aliased = [], 0.0, 0.0
    for fan, interval in _fans(source, samples, needs, time_steps, spec):
        step = fan.step[scipy.spatial.KDTree(fan.vectors.T).query(pilots.vectors.T)[1]]
        is_inside, fraction = interval.contains(samples.times), interval.weight(samples.times)
        rays_in_cell += np.outer(is_inside, pilots.measure / step ** (n - 1))
        aliased += fraction[:, None] * needs.energy * lattice_error(needs.stretch * step) ** 2
        fan, own_spans, is_rim = _spans_of_fan(fan, pilots, spans, near)
        nodes = _nodes(own_spans, is_rim, interval, spec)
        layouts.append(_layout(index, source, fan, own_spans, nodes, interval))
    counts = rays_in_cell * spec.offsets.shape[1] * samples.time_step / time_steps
    unresolved = np.max(np.sum(aliased, (1, 2)) / (needs.energy.sum((1, 2)) + 1))
    layout = _joined(layouts)
    layout = layout._replace(height=layout.height / layout.height.max())
    return _with_offsets(layout, spec), counts, float(unresolved)


def _spans_of_fan(
    fan: Directions, pilots: Directions, spans: Spans, near: np.ndarray
) -> tuple[Directions, Spans, Bool[np.ndarray, " rays"]]:
    """Each ray takes the most of its nearest pilots. It is on the rim if just the last is near."""
    n = len(pilots.vectors)
    found: Any = scipy.spatial.KDTree(pilots.vectors.T).query(fan.vectors.T, 2 * n + 1)[1]
    nearest = np.minimum(found.T, len(pilots.step) - 1)
    is_rim = np.asarray(~np.asarray(near.any(0))[nearest[:-1]].any(0))
    first, last, plateau, even = (part[nearest] for part in spans)
    spans = Spans(first.min(0), last.max(0), plateau.min(0), even.min(0))
    if n == 2:
        return fan, spans, is_rim
    # Of the rays that never contribute, only a few stay, as sentinels.
    unused, stride = spans.first >= spans.last, max(int((_WIDEST_STEP / fan.step[0]) ** 2), 1)
    kept = ~unused | (np.arange(len(unused)) % stride == 0)
    fan = fan._replace(step=np.where(unused, _WIDEST_STEP / 2, fan.step)).take(kept)
    return fan, Spans(*(part[kept] for part in spans)), is_rim[kept]


def _nodes(spans: Spans, is_rim: np.ndarray, interval: Interval, spec: LatticeSpec) -> Nodes:
    """Even steps in σ(t) over each ray's span, wherever the `interval` has any weight."""
    first, last = np.maximum(spans.first, interval.start), np.minimum(spans.last, interval.end)
    is_used = first < last
    low, high = (
        to_even(spans.plateau, np.where(is_used, t, 0)) / spans.even for t in (first, last)
    )
    low, count = np.floor(low), (np.ceil(high) - np.floor(low)).astype(int)
    size = float(count.sum()) * spec.offsets.shape[1]
    require_memory(_BYTES_PER_POINT * size, f"A lattice of {size:,.0f} Gaussians", _CURE, host=True)
    ray = np.repeat(np.arange(len(count)), count)
    rank = np.arange(len(ray)) - (np.cumsum(count) - count)[ray]
    time = from_even(spans.plateau[ray], (low[ray] + rank + 0.5) * spans.even[ray])
    step = spans.even[ray] * np.sqrt(2 * duration(spans.plateau[ray], time))
    # Where an interval cuts a span, the next interval's nodes go on.
    starts_late = (low > 0) & (spans.first > interval.start)
    ends_early = spans.last < min(spec.until, interval.end)
    is_end = (rank == 0) & starts_late[ray] | (rank == count[ray] - 1) & ends_early[ray]
    return Nodes(ray, time, step, step * interval.weight(time), is_end | is_rim[ray])


def _layout(
    index: int, source: Source, fan: Directions, spans: Spans, nodes: Nodes, interval: Interval
) -> Layout:
    pattern, count = directions.pattern_of(source, fan.vectors), len(fan.step)
    return Layout(
        take_off=TakeOff(np.full(count, index), fan.vectors, 0 * fan.vectors[1:]),
        measure=fan.measure,
        pattern=pattern,
        height=abs(pattern),
        step=fan.step,
        span=np.array(spans[:2]),
        end_time=np.full(count, interval.end),
        nodes=nodes,
    )


def _joined(layouts: Sequence[Layout]) -> Layout:
    firsts = np.cumsum([0] + [len(layout.step) for layout in layouts[:-1]])
    renumbered = [
        layout._replace(nodes=layout.nodes._replace(ray=layout.nodes.ray + first))
        for layout, first in zip(layouts, firsts, strict=True)
    ]
    return concatenated(renumbered)


def _with_offsets(layout: Layout, spec: LatticeSpec) -> Layout:
    """A copy of each ray for each of the `offsets`."""
    layout = _joined([layout] * spec.offsets.shape[1])
    offsets = np.repeat(spec.offsets, len(layout.step) // spec.offsets.shape[1], 1)
    take_off = layout.take_off._replace(offset=offsets)
    return layout._replace(take_off=take_off, measure=layout.measure * spec.offset_measure)


def stacked(layouts: Sequence[Layout], stand_in: float) -> Layout:
    """The layouts of all sources, padded to one size, as leaves of a plan.

    `stand_in` is a short time, for a lattice that has no points.
    """
    rays = rounded_count(max(len(layout.step) for layout in layouts))
    points = rounded_count(max(len(layout.nodes.ray) for layout in layouts))
    earliest = min(layout.nodes.time.min(initial=stand_in) for layout in layouts)

    def padded(layout: Layout) -> Layout:
        nodes = jax.tree.map(lambda a: pad_to(a, (points,), "constant"), layout.nodes)
        # Padding still needs a time at which Gaussians have a width.
        nodes.time[len(layout.nodes.ray) :] = earliest
        of_rays = layout._replace(nodes=None)
        of_rays = jax.tree.map(lambda a: pad_to(a, (rays,), last=True), of_rays)
        # The rays of the padding end at once.
        return of_rays._replace(nodes=nodes, end_time=pad_to(layout.end_time, (rays,), "constant"))

    def leaf(*parts: np.ndarray) -> np.ndarray:
        kind = np.int32 if parts[0].dtype.kind == "i" else parts[0].dtype
        return np.stack(parts).astype(jax.dtypes.canonicalize_dtype(kind))

    return jax.tree.map(leaf, *map(padded, layouts))
