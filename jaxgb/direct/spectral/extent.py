"""The part of phase space that the waves visit, from rays on the rim of their data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erfc, ndtri

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...numerics.points import Bounds, Vector, hull, spread
from ...planning.survey import sample_data
from ...rays.midpoint import paths_now
from .spectra import Patch, Spectrum, mean_share, spectra

# Rays by dimension, and their fewest steps. They find the rim of the waves to about 1%.
RAYS = {1: 256, 2: 768, 3: 3072}
_STEPS = 48
# Kaiser's window of this order leaks under 1e-7, and widens a spectrum by twice it over the length.
_KAISER = 18


class Span(NamedTuple):
    """The lowest and highest position, wave vector and speed, along the last axis.

    Attributes:
        pulse: The data's least width.
        quiet: A frequency w so low that the factor erf(ω/w) leaves the data as it is.
    """

    box: Float[np.ndarray, "n 2"]
    band: Float[np.ndarray, "n 2"]
    speeds: Float[np.ndarray, "2"]
    pulse: float
    quiet: float


def union(extents: list[Span]) -> Span:
    boxes, bands, speeds, pulses, quiets = (np.array(part) for part in zip(*extents, strict=True))
    box, band, speed = (
        hull(np.concatenate([a[..., 0], a[..., 1]])) for a in (boxes, bands, speeds)
    )
    return Span(box, band, speed, pulses.min(), quiets.min())


def explore(patch: Patch, tol: float, slack: float) -> Span:
    """Follow a wave down to its probe's `floor`.

    Rays carry the Wigner function. For a Gaussian packet it is a Gaussian about (z, ∇Φ0/ε), so
    rays that start on its level set bound both the refraction and the diffraction.
    """
    (job, k, _, y, floor), dim = patch.probe, len(patch.box)
    slow, whole = zip(*spectra(patch, tol), strict=True)
    envelope = np.array([s.tight_band(floor, tol) for s in slow])
    measured = np.array([s.tight_band(floor, tol) for s in whole])
    alive = (patch.size >= floor) & (patch.values.speed > 0) & np.isfinite(patch.values.speed)
    rows = np.resize(np.flatnonzero(alive), RAYS[dim])
    start, depth = patch.points[rows], np.log(patch.size[rows]) / np.log(floor)
    # In 2n dimensions, so that the last n are not in step with the positions.
    unit = ndtri(spread(len(rows), 2 * dim)[:, dim:])
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    centre = patch.values.slowness[rows] / job.eps + envelope.mean(1)
    offset = np.sqrt(np.maximum(1 - depth, 0.05))[:, None] * unit * np.ptp(envelope, axis=1) / 2
    speed = patch.values.speed[rows]

    # Inner shells too: they are farther from ω = 0 than the rim, but hold far more energy.
    shells = np.linspace(0, 1, 6)[:, None]
    frequency = speed * np.linalg.norm(centre + shells[..., None] * offset, axis=-1)
    density = floor ** (2 * depth + 2 * shells**2 * (1 - depth))
    trials = patch.frequency * 0.8 ** np.arange(4, 30)
    by_rays = [np.max(density * erfc(frequency / w)) < tol / 5 for w in trials]
    by_lines = [_lost(whole, w / speed.min()) < tol / 10 for w in trials]
    launched = hull(centre + offset)
    rough = np.any(
        np.abs(measured - np.clip(measured, launched[:, :1], launched[:, 1:])).max(1)
        > 0.25 * np.ptp(launched, axis=1)
    )
    quiet = trials[np.array(by_lines) | (np.array(by_rays) & ~rough)].max(initial=trials[-1])

    def follow(vectors: np.ndarray, strong: np.ndarray, steps: int) -> tuple[Span, np.ndarray]:
        size = np.maximum(np.linalg.norm(vectors, axis=1), 1e-9 * patch.wave_number)
        extents, visited = [], []
        for s in job.problem.waves[k]._signs:
            given = job.last_time, y, start, s * vectors / size[:, None]
            q, e, c = paths_now(job.problem, steps, *given)
            valid = np.isfinite(c) & (c > 0)
            if (bad := ~valid & strong & np.isfinite(q).all(-1)).any():
                raise PlanError.at(Failure.SPEED, y, q[bad][0])
            valid = np.logical_and.accumulate(valid & np.isfinite(q + e).all(-1))
            number = np.broadcast_to(s * size * speed, c.shape)[valid] / c[valid]
            band = hull(np.concatenate([number[:, None] * e[valid], measured.T]))
            box = hull(np.concatenate([q[valid], patch.box.T]))
            extents.append(Span(box, band, hull(c[valid]), np.ptp(patch.box, axis=1).min(), quiet))
            visited.append(q[valid])
        return union(extents), np.concatenate(visited)

    strong = depth < 0.5
    extent, visited = follow(centre + offset, strong, _STEPS)
    fine = medium_band(job, y, floor, patch.wave_number, extent.box, visited, tol)
    travel = extent.speeds[1] * job.last_time
    steps = _STEPS * 4 ** int(
        np.clip(np.ceil(np.log2(max(fine.max() * travel / _STEPS, 1)) / 2), 0, 2)
    )
    if steps > _STEPS:
        extent = follow(centre + offset, strong, steps)[0]
    # Fine structure in the medium and kinks in the data send out waves that rays know nothing of.
    scatters = fine.max() > patch.wave_number or slack > 2
    if scatters or rough or slack > 1:
        lengths = np.linalg.norm(centre + offset, axis=1, keepdims=True)
        everywhere = follow(lengths * unit, np.zeros_like(strong), steps)[0]
        extent = union([extent, everywhere if scatters else everywhere._replace(band=extent.band)])
    extent = extent._replace(band=extent.band + np.outer(fine, [-1, 1]))
    if job.problem.waves[k].direction is None:
        return extent
    return _with_room_for_tails(job, extent, patch, mean_share(patch, measured), tol)


def _with_room_for_tails(job: Job, extent: Span, patch: Patch, share: float, tol: float) -> Span:
    """The one-way flow is not local: content at frequency zero grows tails like ct/|x|^(n+1).

    Their periodic images add about a constant to u, which only a larger box makes small.
    """
    dim, volume = len(extent.box), patch.energy / patch.peak**2
    tail = 1.5 * share * volume * extent.speeds[1] * job.last_time
    # A constant enters Q through its product with the mean of u in the window.
    mean = share + 1 / (1 + patch.wave_number * volume ** (1 / dim))
    length = (tail * (2 * mean if job.points is None else 0.1) / tol) ** (1 / (dim + 1))
    extra = np.maximum(length - np.ptp(extent.box, axis=1), 0) / 2
    quiet = min(extent.quiet, 3 * extent.speeds[0] / length) if length else extent.quiet
    return extent._replace(box=extent.box + np.outer(extra, [-1, 1]), quiet=quiet)


def _lost(axes: tuple[Spectrum, ...], number: float) -> float:
    """A bound on the share of the energy that the factor erf(|k|/number) removes."""
    return min(2 * s.shares @ erfc(np.abs(s.wave_numbers) / number) for s in axes)


def medium_band(
    job: Job, y: Vector, floor: float, carrier: float, box: Bounds, visited: np.ndarray, tol: float
) -> Vector:
    """The largest change of wave number that the medium gives to a wave of amplitude `floor`.

    In the Born approximation that amplitude is `carrier` times the Fourier transform of log c.
    """
    points = visited[(spread(8, 1)[:, 0] * len(visited)).astype(int)]
    result = np.zeros(len(box))
    for axis, (low, high) in enumerate(box):
        length = (high - low) / 2
        count = int(np.clip(2 ** np.ceil(np.log2(max(3 * carrier * length, 1))), 256, 4096))
        x = np.repeat(points[:, None], count, 1)
        first = np.clip(points[:, axis] - length / 2, low - length / 4, high - 3 * length / 4)
        x[..., axis] = first[:, None] + length * np.arange(count) / count
        speed = sample_data(job.problem, 0, y, x).speed
        logs = np.log(speed[np.all(np.isfinite(speed) & (speed > 0), 1)])
        logs = (logs - logs.mean(1, keepdims=True)) * np.kaiser(count, _KAISER)
        transform = np.abs(np.fft.rfft(logs)).max(0, initial=0) / count
        if np.sum(transform[count // 4 :] ** 2) > 3 * tol:
            raise PlanError(
                f"The speed seems to jump along axis {axis}, at y = {y.tolist()}. FullWave needs a "
                "smooth medium: spread the jump over a fraction of a wavelength, or raise `tol`."
            )
        numbers = 2 * np.pi * np.arange(len(transform)) / length
        # Beyond the carrier, the waves are evanescent and their amplitude falls faster.
        amplitude = carrier * length * transform / np.maximum(numbers / (2 * carrier), 1) ** 2
        noise = 30 * np.finfo(y.dtype).eps
        widest = numbers[(amplitude > floor) & (transform > noise)].max(initial=0)
        result[axis] = max(widest - 2 * _KAISER / length, 0)
    return result
