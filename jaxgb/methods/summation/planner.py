"""Sizing a sum of beams from pilot rays: the lattice, the tiles, their nodes and their capacity."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ...model.windows import AbstractWindow, Grid
from ...runtime.checks import warn
from ..base import Job
from ..quadrature import centres, mesh, sample_window, time_rule, window_bandwidth
from ..rays import pilot
from ..rays.flow import schedule
from ..rays.lattice import Lattice, longest_step
from ..rays.launch import Start
from ..rays.pilot import as_leaf
from ..rays.roughness import warn_if_rough
from ..rays.survey import Extent
from .gaussians import Aliasing, Envelope, Superposition, envelope, lands, level_in, wavenumbers
from .kernel import blocks
from .plan import Average, BeamCarrier, LatticeCheck, Regions, SumPlan, frequency_range
from .targets import PointValues, grid_values, integrals

_PROBES = {1: 32, 2: 8, 3: 4}
_MOST_PROBE_TILES = {1: 64, 2: 12, 3: 5}
# A window that sees less than this share of the largest amplitude counts as not reached.
_FAINTEST = 1e-4
# In widths. Data that needs a finer lattice is not smooth, and would never be satisfied.
_FINEST_SPACING = 0.15
_MOST_DOUBT = 0.1
# The side of a tile, in widths of the beams.
_TILE_WIDTHS = {1: 12, 2: 2.3, 3: 2.8}
_CURE = "Use a larger eps, a smaller support, fewer times or a larger `tol`."


class _Pilot(NamedTuple):
    start: Start
    beams: Superposition
    outline: Envelope
    cell: Float[np.ndarray, "n times rays"]


def plan_sum(
    job: Job,
    pilots: np.ndarray,
    slack: float,
    carrier: BeamCarrier,
    extents: list[Extent],
    step: float | None = None,
) -> SumPlan:
    """Size the sum for `carrier.tol`, on a lattice with the given `step` if there is one."""
    tol, times, dim = carrier.tol, pilot.pilot_times(job), job.problem.dim
    least = [np.full(dim, step or 1.2 * carrier.narrowest)] * len(extents)
    pilot.require_rays(pilot.support_cells(extents, least), carrier.bytes_per_ray / 2, _CURE)
    coarse = pilot.pilot_lattice(extents, slack)
    flights, longest = pilot.fly_pilots(carrier, pilots, coarse, times, slack)
    scouts = [
        _Pilot(
            f.start,
            f.cargo,
            envelope(f.cargo.gaussians),
            pilot.cell_extent(coarse, f.cargo.gaussians.center),
        )
        for f in flights
    ]
    regions, cutoff = _regions(job, scouts, float(carrier.peak)), np.log(0.2 * tol)
    felt = np.array([regions.felt(s.outline, s.cell[:, None]) for s in scouts])
    _warn_of_cuts(job, extents, coarse, scouts, regions, tol)
    _warn_of_diffraction(scouts)
    warn_if_rough(job, pilots, [s.start for s in scouts], felt.max((1, 2)) > -3, carrier.narrowest)

    steps, check = least, None
    if step is None:
        steps, check = _spacing(extents, coarse, scouts, regions, felt, carrier, slack)
    needed = felt.max((1, 2)) > cutoff - slack
    average = None
    if job.average is not None:
        times, average = _average(job, extents, scouts, needed, carrier, slack)
    per_ray = carrier.bytes_per_ray * (len(times) + 1) * max(needed.any(0).mean(), 0.1)
    pilot.require_rays(pilot.support_cells(extents, steps), per_ray, _CURE)
    lattice = pilot.thinned_lattice(extents, steps, coarse, needed.any(0), slack)

    # How many rays of the lattice each pilot ray stands for.
    volumes = [part[0] for part in lattice.split(lattice.volume)]
    stands_for = coarse.volume / coarse.per_ray(volumes)
    own = [window_bandwidth(window, tol) for window in job.windows] or [None]
    window = np.array([np.zeros(dim) if k is None else k / -cutoff for k in own])
    capacity = lattice.size
    blur = np.clip(1.3 * carrier.narrowest * max(e.bandwidth.max() for e in extents), 0.4, 1.3)
    tensor = job.points is None or isinstance(job.points, Grid)
    if tensor:
        panels = _panels(scouts, regions, felt, carrier.separable)
        crowd, reach = _demand(scouts, regions, felt, panels, cutoff, window, blur, stands_for)
        capacity = min(capacity, int(1.3 * slack * crowd) + 16)
        if isinstance(job.points, Grid):
            target = grid_values(job.points, panels[0])
        else:
            target = integrals(job.windows, panels, np.sqrt(slack) * reach, tol)
    else:
        target = PointValues(job.points)
    offsets = jax.eval_shape(target.layout)[0].offsets
    shape = np.broadcast_shapes(*(offset.shape for offset in offsets))

    def at_times(array: np.ndarray) -> np.ndarray:
        return as_leaf(np.broadcast_to(array, (len(array), len(times))))

    if check is not None:
        amplitude = lattice.per_ray(check.amplitude)
        check = LatticeCheck(as_leaf(amplitude), at_times(check.volume), as_leaf(check.allowed))
    return SumPlan(
        carrier,
        lattice,
        schedule(times, longest, job.derivatives),
        Regions(as_leaf(regions.center), as_leaf(regions.half), at_times(regions.level)),
        target,
        as_leaf(cutoff),
        as_leaf(window),
        as_leaf(blur),
        check,
        average,
        blocks(capacity, shape, len(times), carrier.separable and tensor),
    )


def _over_time(job: Job, values: Float[np.ndarray, "regions times"]) -> np.ndarray:
    return values if job.average is None else values.mean(1, keepdims=True)


def _regions(job: Job, scouts: list[_Pilot], peak: float) -> Regions:
    if job.windows:
        boxes = np.array([window.bounds for window in job.windows])
    elif isinstance(job.points, Grid):
        boxes = np.array([job.points.bounds])
    elif isinstance(job.points, np.ndarray):
        boxes = np.stack([job.points.min(0), job.points.max(0)], 1)[None]
    else:
        boxes = np.tile([-1e15, 1e15], (1, job.problem.dim, 1))
    square = np.full((len(boxes), 1), (0.3 * peak) ** 2)
    if job.windows:
        square = np.array([_mean_square(window, scouts) for window in job.windows])
    level = np.log(np.maximum(_over_time(job, square), (_FAINTEST * peak) ** 2)) / 2
    return Regions(boxes.mean(2).T, np.ptp(boxes, axis=2).T / 2, level)


def _mean_square(window: AbstractWindow, scouts: list[_Pilot]) -> Float[np.ndarray, " times"]:
    """Roughly, |u|² averaged under the window and over the pilots."""
    x = mesh([centres(a, b, _PROBES[window.dim]) for a, b in window.bounds]).reshape(-1, window.dim)
    weight = abs(sample_window(window, x)) + 1e-30
    x, squares = x.T[:, :, None, None], []
    for scout in scouts[:: len(scouts) // 12 + 1]:
        spread = jax.tree.map(lambda a: a[..., None, :, :], scout.outline)
        level = level_in(spread, x, scout.cell[:, None]).max(2)
        squares.append(weight @ np.exp(2 * level.astype(float)) / weight.sum())
    return np.mean(squares, 0)


def _warn_of_diffraction(scouts: list[_Pilot]) -> None:
    doubts = [s.beams.doubt.sum(-1).max() for s in scouts if s.beams.doubt is not None]
    if max(doubts, default=0) > _MOST_DOUBT:
        warn(
            "The wave diffracts too strongly for frozen beams, as a narrow packet does near a "
            "focus, so Q may be off by tens of percent. Raise the frequency, widen the packet, or "
            "use `FullWave()`."
        )


def _warn_of_cuts(
    job: Job,
    extents: list[Extent],
    coarse: Lattice,
    scouts: list[_Pilot],
    regions: Regions,
    tol: float,
) -> None:
    if isinstance(job.points, jax.Array):
        return
    # A smooth window is all but zero near the edge of its box.
    smooth = [window_bandwidth(window, tol) is not None for window in job.windows] or [False]
    inner = Regions(regions.center, regions.half * np.where(smooth, 0.85, 1), regions.level)
    felt = np.array([inner.felt(scout.outline).max((0, 1)) for scout in scouts])
    pilot.warn_of_cuts(extents, coarse, scouts[0].start, np.exp(felt.max(0)), tol)


def _spacing(
    extents: list[Extent],
    coarse: Lattice,
    scouts: list[_Pilot],
    regions: Regions,
    felt: Float[np.ndarray, "pilots regions times rays"],
    carrier: BeamCarrier,
    slack: float,
) -> tuple[list[np.ndarray], LatticeCheck]:
    """Each wave's step per axis, and the check of it with one amplitude bandwidth per wave."""
    seen = (np.exp(np.minimum(felt, 0)) * coarse.volume).sum(-1).mean(0)
    volume = np.maximum(seen, coarse.volume.max())
    volume = volume if regions.level.shape == volume.shape else volume.mean(1, keepdims=True)
    scales = [1 / np.maximum(1 / carrier.narrowest, extent.variation) for extent in extents]
    bandwidths = [np.minimum(e.bandwidth, 12 / s) for e, s in zip(extents, scales, strict=True)]
    amplitude = coarse.per_ray(bandwidths)
    bounds = [
        regions.aliasing(s.beams, coarse, amplitude, f) for s, f in zip(scouts, felt, strict=True)
    ]
    bound = jax.tree.map(lambda *leaves: np.stack(leaves, -4), *bounds)
    owner, share = coarse.per_ray(range(len(extents))), 0.3 * carrier.tol / slack**4
    steps, error = [], 0.0
    for k, scale in enumerate(scales):
        used = (owner == k) & (bound.felt.max((0, 1, 2)) > 0.1 * share)
        own = jax.tree.map(lambda a, used=used: a[..., used], bound)

        def aliased(
            axis: int, step: float, own: Aliasing = own, cells=coarse.volume[used]
        ) -> float:
            return (own.error(axis, step) @ cells / volume).max()

        least = _FINEST_SPACING * np.minimum(scale, 4 / own.linear.max((1, 2, 3, 4), initial=1e-30))
        found = [longest_step(functools.partial(aliased, j), share, h) for j, h in enumerate(least)]
        steps.append(np.minimum(found, 1.3 * scale))
        error += sum(aliased(j, step) for j, step in enumerate(steps[-1]))
    if error > 30 * carrier.tol:
        warn(
            f"No affordable lattice of beams is sure to meet tol={carrier.tol:g}: the amplitude is "
            "not smooth, or the rays are too tangled. Smooth the data or the medium, or compare "
            "with `FullWave()`."
        )
    return steps, LatticeCheck(bandwidths, volume, 3 * max(error, carrier.tol))


def _average(
    job: Job,
    extents: list[Extent],
    scouts: list[_Pilot],
    needed: np.ndarray,
    carrier: BeamCarrier,
    slack: float,
) -> tuple[np.ndarray, Average]:
    assert job.average is not None
    spread = max(0, *(frequency_range(s.start, use) for s, use in zip(scouts, needed, strict=True)))
    fastest = max(scout.start.speed.max() for scout in scouts)
    envelopes = max(np.linalg.norm(np.minimum(e.bandwidth, 4 * e.variation)) for e in extents)
    margin = slack * fastest * envelopes * np.sqrt(-4 * np.log(carrier.tol))
    rule = time_rule(job.average, 1.05 * spread / job.eps + margin, carrier.tol)
    limit = 1.05 * spread + 0.4 * margin * job.eps
    return rule.axes[0], Average(as_leaf(rule.weights), as_leaf(limit))


def _panels(
    scouts: list[_Pilot], regions: Regions, felt: np.ndarray, separable: bool
) -> Float[np.ndarray, "regions n"]:
    """Tiles per axis. Small ones waste few terms, and large ones waste little on choosing beams."""
    weight = np.exp(np.minimum(felt.max(1), 0)).astype(float) + 1e-30
    logs = np.stack([np.log(scout.outline.variance) for scout in scouts], 1) / 2
    width = np.exp((weight * logs).reshape(len(logs), -1).sum(1) / weight.sum())
    widths = 10 if separable else _TILE_WIDTHS[len(width)]
    return np.maximum(np.round(2 * regions.half.T / (widths * width)), 1)


def _demand(
    scouts: list[_Pilot],
    regions: Regions,
    felt: np.ndarray,
    panels: np.ndarray,
    cutoff: float,
    window: np.ndarray,
    blur: float,
    stands_for: np.ndarray,
) -> tuple[float, Float[np.ndarray, "regions n"]]:
    """The most beams that any tile wants, and the largest bandwidth of |u|²ψ in each region."""
    crowd, reach = 0.0, window * -cutoff
    levels = np.broadcast_to(regions.level, felt.shape[1:3])
    for k, t in np.ndindex(levels.shape):
        counts = np.minimum(panels[k], _MOST_PROBE_TILES[len(panels[k])]).astype(int)
        axes = zip(regions.center[:, k], regions.half[:, k], counts, strict=True)
        center = mesh([centres(c - h, c + h, m) for c, h, m in axes]).reshape(-1, len(counts))
        center, half = center.T[..., None], (regions.half[:, k] / counts)[:, None, None]
        for scout, near in zip(scouts, felt[:, k, t] > cutoff, strict=True):
            if not near.any():
                continue
            beams, outline, cell = jax.tree.map(
                lambda a, t=t, near=near: a[..., t, near][..., None, :],
                (scout.beams.gaussians, scout.outline, scout.cell),
            )
            level, floor = level_in(outline, center, half + cell), levels[k, t] + cutoff
            crowd = max(crowd, ((level > floor) @ stands_for[near]).max())
            spans = wavenumbers(beams, outline.level - floor, blur, window[k, :, None, None])
            spans = np.where(lands(outline, level) & (level > floor), spans, -np.inf)
            reach[k] = np.maximum(reach[k], spans.max(-1).sum(0).max(-1))
    return crowd, reach
