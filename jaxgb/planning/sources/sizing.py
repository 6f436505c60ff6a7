"""The lattice of all the sources' rays, and the limits that its checks hold it to."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...beams.sources import SourceModel
from ...beams.widths import Widths
from ...launch.point import Layout, Nodes, SourceRays, TakeOff
from ...numerics.packing import rounded_count
from ...numerics.points import mesh
from ...pipeline.source_rays import SourceLattice
from ...runtime.checks import as_leaf, warn
from ...scene.geometry import geometry_of
from ...summation.regions import Regions
from .band import Band
from .domain import Domain
from .layout import LatticeSpec, lay_out, stacked
from .pilots import ATTEMPTS_MARGIN, PilotFan, attempts_for
from .regimes import regime_of
from .survey import PilotSamples, visited_box

# Touches of the walls that a ray has room for, beyond the margin on the pilots'.
_SPARE_TOUCHES = 4
# Offsets reach this many deviations, past which lies 1e-4 of their weight, with at least this step.
# They serve a model that is some percent off, so no smaller `tol` than this spaces them.
_OFFSET_REACH, _LEAST_OFFSET_STEP, _OFFSET_TOL = 3.6, 0.55, 1e-3
# The check allows this many times what the pilots alias, or this share of `tol`, in amplitude.
_CHECK_MARGIN = 2
_CHECKED_TOL = 100
# The share of the energy that may be unresolved, or given up, without a warning.
_MOST_LOST = 0.05
# Rays end this share of the domain beyond the furthest that a pilot went before it was last heard.
_BOX_MARGIN = 0.15
# A ray was given up if its chords, which fall short of its path, add up to this share of the limit.
_CHORD_SHARE = 0.98
# The offsets resolve this share of the pilots' points. The rest have stretched far more.
_RESOLVED_SHARE = 0.9


class Sized(NamedTuple):
    """The lattice; which pilot points are `near`, and how many of the lattice's each stands for."""

    lattice: SourceLattice
    near: list[Bool[np.ndarray, "times rays"]]
    counts: list[Float[np.ndarray, "times rays"]]


def size_lattice(
    domain: Domain,
    rays: SourceRays,
    pilots: tuple[list[PilotSamples], list[PilotFan]],
    widths: Widths,
    band: Band,
    slack: float,
    until: float = np.inf,
) -> Sized:
    """With a `side` in `rays`, each direction has offsets. Nothing past `until` is wanted."""
    samples, pilot_fans = pilots
    cutoff = band.cutoff - np.log(slack)
    near = [each.near(domain, widths, band.lowest, cutoff, float(rays.side)) for each in samples]
    until = min(until, given_up(domain, rays, samples, near, pilot_fans, until))
    offsets, regime = _offsets(rays, samples, near, widths, band), regime_of(domain.problem)
    wanted = LatticeSpec(widths, band, slack, until, *offsets, max_fans=regime.max_fans)
    found = [lay_out(k, s, samples[k], near[k], wanted) for k, s in enumerate(domain.problem.waves)]
    layouts, counts, lost = zip(*found, strict=True)
    if max(lost) > _MOST_LOST:
        warn(
            f"The rays are too tangled for any affordable lattice: {max(lost):.0%} of the energy "
            "that arrives is left out. Smooth the medium or the walls, or shorten the range."
        )
    allowed = max(_CHECK_MARGIN**2 * max(lost), (_CHECKED_TOL * band.tol) ** 2)
    allowed = slack**2 * (allowed + regime.unresolved_energy)

    # The rays need go no further than those that were heard.
    reach = np.sqrt(-2 * band.cutoff * widths.plateau / band.lowest) * domain.speeds.max()
    box = visited_box(domain, samples, near) + np.outer(
        _BOX_MARGIN * slack * domain.size + reach, [-1, 1]
    )
    box = np.clip(box, *np.asarray(rays.limits.box).T[..., None])
    touches = int(ATTEMPTS_MARGIN * slack * max(fan.touches.max() for fan in pilot_fans))
    lattice = SourceLattice(
        rays=dataclasses.replace(rays, limits=rays.limits._replace(box=as_leaf(box))),
        model=_model(domain, rays, widths, band),
        regions=jax.tree.map(as_leaf, Regions.of(domain.regions)),
        layouts=stacked(layouts, 1 / band.highest),
        cutoff=as_leaf(band.cutoff),
        until=as_leaf(until),
        max_aliased=as_leaf(allowed),
        max_attempts=rounded_count(
            attempts_for(max(fan.attempts.max() for fan in pilot_fans), slack)
        ),
        max_touches=(touches + _SPARE_TOUCHES) * bool(domain.water),
    )
    return Sized(lattice, near, list(counts))


def _model(domain: Domain, rays: SourceRays, widths: Widths, band: Band) -> SourceModel:
    return SourceModel(
        geometry=geometry_of(domain.problem),
        widths=jax.tree.map(as_leaf, widths),
        omegas=as_leaf(band[:2]),
        side=rays.side,
        loss_frequencies=rays.loss_frequencies,
    )


def stand_in_lattice(domain: Domain, rays: SourceRays, band: Band) -> SourceLattice:
    """One ray with one point. A rehearsal on it compiles the sum while the real rays are found."""
    n, one, index = domain.problem.dim, np.ones(1), np.zeros(1, int)
    layout = Layout(
        take_off=TakeOff(index, np.eye(n)[:, :1], np.zeros((n - 1, 1))),
        measure=one,
        pattern=one + 0j,
        height=one,
        step=one,
        span=np.ones((2, 1)),
        end_time=one,
        nodes=Nodes(ray=index, time=one, duration=one, weight=one, edge=one < 0),
    )
    return SourceLattice(
        rays=rays,
        model=_model(domain, rays, Widths(np.ones(n)), band),
        regions=jax.tree.map(as_leaf, Regions.of(domain.regions)),
        layouts=stacked([layout], 1),
        cutoff=as_leaf(band.cutoff),
        until=as_leaf(np.inf),
        max_aliased=as_leaf(1),
        max_attempts=1,
        max_touches=1,
    )


def given_up(
    domain: Domain,
    rays: SourceRays,
    samples: list[PilotSamples],
    near: list,
    pilot_fans: list[PilotFan],
    until: float,
) -> float:
    """The time at which trapped rays are faded out, or infinity if none is heard at its end."""
    n, trapped, ends = domain.problem.dim, 0.0, [np.inf]
    heights = np.concatenate([each.height for each in samples])
    reaches = np.concatenate([own.any(0) for own in near])
    for fan in pilot_fans:
        way = np.linalg.norm(np.diff(fan.paths.state[:n], axis=1), axis=0).sum(0)
        q, margin = fan.paths.state[:n, -1].T, _BOX_MARGIN * domain.size
        stays = ((domain.hull[:, 0] - margin <= q) & (q <= domain.hull[:, 1] + margin)).all(1)
        cut = (way > _CHORD_SHARE * rays.limits.max_length) & stays
        ends += fan.paths.time[-1, cut & reaches].tolist()
        energy = (fan.paths.strength[-1] * heights) ** 2
        trapped = max(trapped, energy[cut].sum() / max(energy[reaches | cut].sum(), 1))
    if trapped > _MOST_LOST and min(ends) < until:
        warn(
            f"{trapped:.0%} of the energy is still bouncing when its rays are given up, at "
            f"t = {min(ends):.3g}. Give the walls some loss, or the source a `pattern` that leaves "
            "out its steepest rays."
        )
    return min(ends)


def _offsets(
    rays: SourceRays, samples: list[PilotSamples], near: list, widths: Widths, band: Band
) -> tuple[Float[np.ndarray, "across count"], float]:
    """The offsets σ, and the measure of each. Their variance is side/(speed·ω)."""
    n = len(rays.hull)
    if not rays.side:
        return np.zeros((n - 1, 1)), 1.0
    plateau, stretches = float(rays.side / rays.speed), [np.zeros(1)]
    for each, own in zip(samples, near, strict=True):
        for paths in each.paths:
            stretch = widths.stretch(paths.time, paths.speed, paths.rows(n), side=True)
            stretches.append((stretch * rays.speed)[own & (paths.time > plateau)])
    # In deviations, of which the weight itself is one more stretch.
    stretch = np.quantile(np.concatenate(stretches), _RESOLVED_SHARE) * np.sqrt(plateau)
    step = max(
        float(band._replace(tol=max(band.tol, _OFFSET_TOL)).step()) / np.hypot(1, max(stretch, 1)),
        _LEAST_OFFSET_STEP,
    )
    count = int(_OFFSET_REACH * np.sqrt(band.highest / band.lowest) / step)
    nodes = mesh([np.arange(-count, count + 1)] * (n - 1)).reshape(-1, n - 1)
    nodes = nodes[np.linalg.norm(nodes, axis=1) <= count + 0.5]
    step *= np.sqrt(plateau / band.highest)
    return nodes.T * step, step ** (n - 1)
