"""Lay out one source's lattice: its rays, and the nodes on them that each carry one Gaussian.

`fans` chooses the rays. Each ray then takes from its nearest pilot rays the span of time in which
it contributes, and gets nodes over that span only. The nodes are even in the coordinate σ(t) of
`beams.widths`, in which the Gaussians have a constant width. `stack_layouts` joins the sources.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...beams.widths import duration, from_even, to_even
from ...launch.point import Layout, Nodes, TakeOff
from ...model.source import Source
from ...numerics.packing import pad_to, rounded_count
from ...pipeline.source_rays import lattice_error
from ...runtime.indexing import concatenated
from ...runtime.memory import require_memory
from .directions import Directions, pattern_of
from .fans import choose_fans, measure_needs
from .intervals import Interval
from .lattice_spec import (
    BYTES_PER_POINT,
    MAX_ANGULAR_STEP,
    MEMORY_CURE,
    STRETCH_MARGIN,
    LatticeSpec,
)
from .survey import PilotSamples


class SourceLayout(NamedTuple):
    """The result of `lay_out`.

    Attributes:
        layout: The source's rays and nodes.
        counts: How many nodes each sample of the pilot rays stands for.
        unresolved_energy: The fraction of the energy that aliases or is faded, at the worst pilot.
    """

    layout: Layout
    counts: Float[np.ndarray, "times rays"]
    unresolved_energy: float


class _Spans(NamedTuple):
    """Where each ray needs nodes, and how they are spaced.

    Attributes:
        first: The first time at which it contributes.
        last: The last such time. It is not after `first` for a ray that never contributes.
        plateau: The time that caps the Gaussians' width along the ray, which defines σ(t).
        sigma_step: The step in σ.
    """

    first: Float[np.ndarray, " rays"]
    last: Float[np.ndarray, " rays"]
    plateau: Float[np.ndarray, " rays"]
    sigma_step: Float[np.ndarray, " rays"]


def lay_out(
    index: int,
    source: Source,
    *,
    samples: PilotSamples,
    near: Bool[np.ndarray, "times rays"],
    spec: LatticeSpec,
) -> SourceLayout:
    """Return the lattice of one source.

    Args:
        index: The source's index in the problem.
        source: The source.
        samples: Its pilot rays.
        near: Which of those samples contribute to a window or a receiver.
        spec: What all the sources share.
    """
    pilot_directions = samples.directions
    needs = measure_needs(samples, near, spec)
    pilot_spans = _pilot_spans(samples, near, spec)
    # dt = √(2s)·dσ.
    durations = duration(pilot_spans.plateau, samples.times[:, None])
    time_steps = np.where(near, pilot_spans.sigma_step * np.sqrt(2 * durations), np.inf)

    layouts = []
    rays_in_cell = 0.0
    aliased_energy = 0.0
    fans = choose_fans(source, samples, needs=needs, time_steps=time_steps, spec=spec)
    for fan, interval in fans:
        # The fan's step by each pilot ray tells what the fan costs there, and what it misses.
        _, nearest_ray = scipy.spatial.KDTree(fan.vectors.T).query(pilot_directions.vectors.T)
        angular_step = fan.step[nearest_ray]
        rays_per_pilot_ray = pilot_directions.measure / angular_step ** (samples.dim - 1)
        rays_in_cell += np.outer(interval.contains(samples.times), rays_per_pilot_ray)
        energy = interval.weight(samples.times)[:, None] * needs.energy
        # The stretch is how many widths a Gaussian moves for each radian of take-off angle.
        aliased_energy += energy * lattice_error(needs.stretch * angular_step) ** 2

        fan, spans, is_rim = _spans_of_fan(fan, pilot_directions, pilot_spans, near)
        nodes = _nodes(spans, is_rim, interval, spec)
        layouts.append(
            _fan_layout(index, source, fan=fan, spans=spans, nodes=nodes, interval=interval)
        )

    counts = rays_in_cell * spec.offsets.shape[1] * samples.time_step / time_steps
    # The energies have the axes (pilots, times, rays), so this is the worst pilot's fraction.
    # In a shadow, the 1 compares the error with one sample at full strength.
    unresolved = np.max(np.sum(aliased_energy, (1, 2)) / (needs.energy.sum((1, 2)) + 1))
    layout = _join_layouts(layouts)
    # A ray's height is the amplitude of the source's pattern, relative to its maximum.
    layout = layout._replace(height=layout.height / layout.height.max())
    return SourceLayout(_with_offsets(layout, spec), counts, float(unresolved))


def _pilot_spans(
    samples: PilotSamples, near: Bool[np.ndarray, "times rays"], spec: LatticeSpec
) -> _Spans:
    """Return the spans of the pilot rays."""
    times = samples.times[:, None]
    margin = spec.safety_factor * samples.time_step
    first = np.where(near, times - margin, np.inf).min(0).clip(0)
    last = np.where(near, times + margin, -np.inf).max(0).clip(None, spec.until)

    # In a sea the Gaussians are shorter in depth than in range. So a steep ray's are short along
    # it, and need short steps.
    range_plateau = spec.widths.plateau[0]
    depth_plateau = spec.widths.plateau[-1]
    steepness = np.max(
        [(paths.rows(samples.dim).heading[-1] ** 2 * near).max(0) for paths in samples.paths], 0
    )
    plateau = 1 / ((1 - steepness) / range_plateau + steepness / depth_plateau)

    # The mean of |∇c| over the samples that contribute, at the worst pilot.
    near_count = near.sum(0).clip(1)
    bending = np.max([(paths.gradient * near).sum(0) / near_count for paths in samples.paths], 0)
    # `band` holds the frequencies and the tolerance. The stretch is in widths for each unit of σ:
    # √(2ω) from the motion, and |∇c|·S times that from the turning.
    stretch = np.sqrt(2 * spec.band.highest * (1 + (bending * plateau) ** 2))
    return _Spans(first, last, plateau, sigma_step=spec.band.step() / (STRETCH_MARGIN * stretch))


def _spans_of_fan(
    fan: Directions,
    pilot_directions: Directions,
    pilot_spans: _Spans,
    near: Bool[np.ndarray, "times rays"],
) -> tuple[Directions, _Spans, Bool[np.ndarray, " rays"]]:
    """Give each ray the widest span and the finest step of its nearest pilot rays.

    Returns:
        The fan, which in 3D is thinned where it does not contribute; its spans; and which of its
        rays are on the rim. A ray is on the rim if none of those pilot rays contributes, except
        perhaps the furthest.
    """
    dim = len(pilot_directions.vectors)
    tree = scipy.spatial.KDTree(pilot_directions.vectors.T)
    neighbours: Any = tree.query(fan.vectors.T, 2 * dim + 1)[1]
    # If there are too few pilot rays, the query fills up with an index that is out of range.
    nearest = np.minimum(neighbours.T, len(pilot_directions.step) - 1)
    contributes = np.asarray(near.any(0))
    is_rim = np.asarray(~contributes[nearest[:-1]].any(0))
    spans = _Spans(
        first=pilot_spans.first[nearest].min(0),
        last=pilot_spans.last[nearest].max(0),
        plateau=pilot_spans.plateau[nearest].min(0),
        sigma_step=pilot_spans.sigma_step[nearest].min(0),
    )
    if dim == 2:
        return fan, spans, is_rim
    # Of the rays that never contribute, only a few stay, to check that this is still so at each y.
    is_unused = spans.first >= spans.last
    stride = max(int((MAX_ANGULAR_STEP / fan.step[0]) ** 2), 1)
    is_kept = ~is_unused | (np.arange(len(is_unused)) % stride == 0)
    fan = fan._replace(step=np.where(is_unused, MAX_ANGULAR_STEP / 2, fan.step)).take(is_kept)
    return fan, _Spans(*(values[is_kept] for values in spans)), is_rim[is_kept]


def _nodes(
    spans: _Spans, is_rim: Bool[np.ndarray, " rays"], interval: Interval, spec: LatticeSpec
) -> Nodes:
    """Return nodes at even steps in σ(t) over each ray's span, where the `interval` has weight."""
    first = np.maximum(spans.first, interval.start)
    last = np.minimum(spans.last, interval.end)
    is_used = first < last

    def in_steps(time: np.ndarray) -> np.ndarray:
        return to_even(spans.plateau, np.where(is_used, time, 0)) / spans.sigma_step

    first_step = np.floor(in_steps(first))
    counts = (np.ceil(in_steps(last)) - first_step).astype(int)
    size = float(counts.sum()) * spec.offsets.shape[1]
    require_memory(
        BYTES_PER_POINT * size, f"A lattice of {size:,.0f} Gaussians", MEMORY_CURE, host=True
    )

    # Each node has its ray, and its rank among that ray's nodes. It is at the middle of its step.
    ray = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(ray)) - (np.cumsum(counts) - counts)[ray]
    time = from_even(spans.plateau[ray], (first_step[ray] + rank + 0.5) * spans.sigma_step[ray])
    time_step = spans.sigma_step[ray] * np.sqrt(2 * duration(spans.plateau[ray], time))

    # A span's end is an edge of the lattice only if nodes are left out beyond it. Where an interval
    # cuts a span, the next interval's nodes go on.
    starts_late = (first_step > 0) & (spans.first > interval.start)
    ends_early = spans.last < min(spec.until, interval.end)
    is_first_edge = (rank == 0) & starts_late[ray]
    is_last_edge = (rank == counts[ray] - 1) & ends_early[ray]
    return Nodes(
        ray=ray,
        time=time,
        duration=time_step,
        weight=time_step * interval.weight(time),
        edge=is_first_edge | is_last_edge | is_rim[ray],
    )


def _fan_layout(
    index: int, source: Source, *, fan: Directions, spans: _Spans, nodes: Nodes, interval: Interval
) -> Layout:
    pattern = pattern_of(source, fan.vectors)
    ray_count = len(fan.step)
    return Layout(
        take_off=TakeOff(np.full(ray_count, index), fan.vectors, offset=0 * fan.vectors[1:]),
        measure=fan.measure,
        pattern=pattern,
        height=abs(pattern),
        step=fan.step,
        span=np.array([spans.first, spans.last]),
        end_time=np.full(ray_count, interval.end),
        nodes=nodes,
    )


def _join_layouts(layouts: Sequence[Layout]) -> Layout:
    """Concatenate the layouts, and renumber the rays that their nodes refer to."""
    first_rays = np.cumsum([0] + [len(layout.step) for layout in layouts[:-1]])
    renumbered = [
        layout._replace(nodes=layout.nodes._replace(ray=layout.nodes.ray + first_ray))
        for layout, first_ray in zip(layouts, first_rays, strict=True)
    ]
    return concatenated(renumbered)


def _with_offsets(layout: Layout, spec: LatticeSpec) -> Layout:
    """Return the layout with a copy of each ray for each of the offsets."""
    ray_count = len(layout.step)
    copies = _join_layouts([layout] * spec.offsets.shape[1])
    take_off = copies.take_off._replace(offset=np.repeat(spec.offsets, ray_count, 1))
    return copies._replace(take_off=take_off, measure=copies.measure * spec.offset_measure)


def stack_layouts(layouts: Sequence[Layout], short_time: float) -> Layout:
    """Pad the layouts of all the sources to one size, and stack them in the types of a plan.

    Padding needs a time at which Gaussians have a width. It takes that of the earliest node, or
    `short_time` if that is earlier or there are no nodes.
    """
    ray_count = rounded_count(max(len(layout.step) for layout in layouts))
    node_count = rounded_count(max(len(layout.nodes.ray) for layout in layouts))
    padding_time = min(layout.nodes.time.min(initial=short_time) for layout in layouts)

    def pad(layout: Layout) -> Layout:
        nodes = jax.tree.map(lambda array: pad_to(array, (node_count,), "constant"), layout.nodes)
        nodes.time[len(layout.nodes.ray) :] = padding_time
        rays_only = layout._replace(nodes=None)
        rays_only = jax.tree.map(lambda array: pad_to(array, (ray_count,), last=True), rays_only)
        # The rays of the padding end at once.
        end_time = pad_to(layout.end_time, (ray_count,), "constant")
        return rays_only._replace(nodes=nodes, end_time=end_time)

    def stack(*arrays: np.ndarray) -> np.ndarray:
        dtype = np.int32 if arrays[0].dtype.kind == "i" else arrays[0].dtype
        return np.stack(arrays).astype(jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map(stack, *map(pad, layouts))
