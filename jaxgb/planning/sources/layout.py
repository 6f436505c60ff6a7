"""One source's rays and the points on them: as fine as its pilots stretch, where they are heard."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.ndimage
import scipy.spatial
from jaxtyping import Bool, Float

from ...beams.widths import Widths, duration, from_even, to_even
from ...launch.point import Layout, TakeOff
from ...model.source import Source
from ...numerics.packing import pad_to, rounded_count
from ...pipeline.source_rays import lattice_error
from ...runtime.memory import require_memory
from . import directions
from .band import Band
from .directions import Directions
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
_OF_POINTS = "ray", "time", "duration", "edge"
_CURE = "Use a lower frequency, a smaller domain, a narrower `pattern` or a larger `tol`."


class LatticeSpec(NamedTuple):
    """What all sources share. Each direction has the `offsets`, each of that `offset_measure`."""

    widths: Widths
    band: Band
    slack: float
    until: float
    offsets: Float[np.ndarray, "across count"]
    offset_measure: float


class Spans(NamedTuple):
    """For each ray: its first and last time, and the `plateau` and the step of its even times."""

    first: Float[np.ndarray, " rays"]
    last: Float[np.ndarray, " rays"]
    plateau: Float[np.ndarray, " rays"]
    even: Float[np.ndarray, " rays"]


def _steps(samples: PilotSamples, near: np.ndarray, spec: LatticeSpec) -> tuple[np.ndarray, ...]:
    """The step in θ that each pilot ray needs; and for each pilot, its stretch and its energy."""
    (widths, band), n = spec[:2], len(samples.directions.vectors)
    needs, stretches, energies = [], [], []
    for paths in samples.paths:
        height = paths.strength * samples.height * near
        stretch = np.sqrt(band.highest) * widths.stretch(paths.time, paths.speed, paths.rows(n))
        need = np.where(height > 0, stretch / band.step(height), 0).max(0)
        # A lone ray that stretches far more than both its neighbours has grazed something.
        needs.append(scipy.ndimage.median_filter(need, 3) if n == 2 else need)
        stretches.append(stretch)
        energies.append(height**2)
    need = _STRETCH_MARGIN * np.max(needs, 0)
    usual = np.median(need[need > 0]) if need.any() else 0
    need = np.clip(need, 1 / _WIDEST_STEP, max(usual / _LEAST_STEP, 1 / _WIDEST_STEP))
    return 1 / need / spec.slack, np.array(stretches), np.array(energies)


def _fan(source: Source, pilots: Directions, steps: np.ndarray) -> Directions:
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
    return directions.graded_circle(directions.within_pattern(source, wanted))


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
    steps, stretches, energies = _steps(samples, near, spec)
    fan, spans = _fan(source, pilots, steps), _spans(samples, near, spec)
    fan = fan.take(directions.pattern_of(source, fan.vectors) != 0)
    fine = fan.step[scipy.spatial.KDTree(fan.vectors.T).query(pilots.vectors.T)[1]]
    wrong = energies * lattice_error(stretches * fine) ** 2
    # A pilot's cell holds its measure over that of a ray, and its span over dt = √(2s)·dσ.
    counts = near * (pilots.measure / fine ** (n - 1)) * spec.offsets.shape[1]
    counts *= samples.time_step / (
        spans.even * np.sqrt(2 * duration(spans.plateau, samples.times[:, None]))
    )

    # Each ray takes the most of its nearest pilots. It is on the rim if just the last is heard.
    found: Any = scipy.spatial.KDTree(pilots.vectors.T).query(fan.vectors.T, 2 * n + 1)[1]
    nearest = np.minimum(found.T, len(steps) - 1)
    rim = ~np.any(np.any(near, 0)[None, nearest[:-1]], (0, 1))
    first, last, plateau, even = (part[nearest] for part in spans)
    spans = Spans(first.min(0), last.max(0), plateau.min(0), even.min(0))
    if n == 3:
        # Of the rays that are never heard, only a few stay, as sentinels.
        unused, stride = spans.first >= spans.last, max(int((_WIDEST_STEP / fan.step[0]) ** 2), 1)
        kept = ~unused | (np.arange(len(unused)) % stride == 0)
        fan = fan._replace(step=np.where(unused, _WIDEST_STEP / 2, fan.step)).take(kept)
        spans, rim = Spans(*(part[kept] for part in spans)), np.asarray(rim)[kept]
    layout = _points(index, fan, directions.pattern_of(source, fan.vectors), spans, rim, spec)
    return layout, counts, float(np.max(wrong.sum((1, 2)) / (energies.sum((1, 2)) + 1)))


def _points(
    index: int, fan: Directions, pattern: np.ndarray, spans: Spans, rim: Any, spec: LatticeSpec
) -> Layout:
    used, copies = spans.first < spans.last, spec.offsets.shape[1]
    low, high = (to_even(spans.plateau, np.where(used, end, 0)) / spans.even for end in spans[:2])
    low, count = np.floor(low), (np.ceil(high) - np.floor(low)).astype(int)
    size = float(count.sum()) * copies
    require_memory(_BYTES_PER_POINT * size, f"A lattice of {size:,.0f} Gaussians", _CURE, host=True)
    ray = np.repeat(np.arange(len(count)), count)
    rank = np.arange(len(ray)) - (np.cumsum(count) - count)[ray]
    time = from_even(spans.plateau[ray], (low[ray] + rank + 0.5) * spans.even[ray])
    starts_late, ends_early = (low > 0)[ray], (spans.last < spec.until)[ray]
    ends = (rank == 0) & starts_late | (rank == count[ray] - 1) & ends_early

    def for_each_offset(values: Any) -> np.ndarray:
        return np.tile(values, copies)

    offsets = np.repeat(spec.offsets, len(count), 1)
    return Layout(
        take_off=TakeOff(np.full(offsets.shape[1], index), for_each_offset(fan.vectors), offsets),
        measure=for_each_offset(fan.measure * spec.offset_measure),
        pattern=for_each_offset(pattern),
        height=for_each_offset(abs(pattern) / abs(pattern).max()),
        step=for_each_offset(fan.step),
        span=for_each_offset(spans[:2]),
        ray=(ray + len(count) * np.arange(copies)[:, None]).ravel(),
        time=for_each_offset(time),
        duration=for_each_offset(spans.even[ray] * np.sqrt(2 * duration(spans.plateau[ray], time))),
        edge=for_each_offset(ends | rim[ray]),
    )


def stacked(layouts: Sequence[Layout], stand_in: float) -> Layout:
    """The layouts of all sources, padded to one size, as leaves of a plan.

    `stand_in` is a short time, for a lattice that has no points.
    """
    rays = rounded_count(max(len(layout.step) for layout in layouts))
    points = rounded_count(max(len(layout.ray) for layout in layouts))
    earliest = min(layout.time.min(initial=stand_in) for layout in layouts)

    def padded(layout: Layout) -> Layout:
        fields = layout._asdict()
        of_points = {k: pad_to(fields.pop(k), (points,), "constant") for k in _OF_POINTS}
        # Padding still needs a time at which Gaussians have a width.
        of_points["time"][len(layout.ray) :] = earliest
        return Layout(**jax.tree.map(lambda a: pad_to(a, (rays,), last=True), fields), **of_points)

    def leaf(*parts: np.ndarray) -> np.ndarray:
        kind = np.int32 if parts[0].dtype.kind == "i" else parts[0].dtype
        return np.stack(parts).astype(jax.dtypes.canonicalize_dtype(kind))

    return jax.tree.map(leaf, *map(padded, layouts))
