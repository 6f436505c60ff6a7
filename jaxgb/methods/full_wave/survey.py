"""Where one wave's data lies and which wave numbers it holds, measured on the host for one y."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.problem import scalar
from ...runtime.memory import require_memory
from ..base import Failure, Job, PlanError
from ..quadrature import centres, mesh
from .data import EDGE_WIDTHS, Edges, fill, rounded_data

_CHUNK = 4096
_SAMPLES = {1: 4096, 2: 4096, 3: 16384}
_LINES = 12

SMALLER = "Use a larger `eps`, a shorter time or smaller supports, or a beam method."


class Refusal(PlanError):
    """A `PlanError` in FullWave's own words."""

    def __init__(self, message: str):
        ValueError.__init__(self, message)


class Sample(NamedTuple):
    """The data, its wave vector ∇Φ0/ε, and the speed, at some points."""

    amplitude: Complex[np.ndarray, "*points"]
    velocity: Complex[np.ndarray, "*points"]
    phase: Float[np.ndarray, "*points"]
    wave_vector: Float[np.ndarray, "*points n"]
    speed: Float[np.ndarray, "*points"]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sample(job: Job, k: int, edges: Edges, x: Float[Array, "count n"], y: Array) -> tuple:
    def phase(x: Array) -> tuple[Array, tuple[Array, ...]]:
        data = rounded_data(job.problem.waves[k], edges, x, y)
        return data.phase, data

    def at(x: Array) -> tuple[Array, ...]:
        slowness, data = jax.grad(phase, has_aux=True)(x)
        return *data, jnp.nan_to_num(slowness) / job.eps, scalar(job.problem.speed, x, y)

    return jax.vmap(at)(x)


def sample(
    job: Job, k: int, edges: Edges, x: Float[np.ndarray, "*points n"], y: np.ndarray
) -> Sample:
    """Wave k at any number of points, by one compiled function."""
    shape, dim = x.shape[:-1], x.shape[-1]
    count = int(np.prod(shape))
    chunks = np.resize(x, (-(-count // _CHUNK), _CHUNK, dim))
    columns = zip(*(_sample(job, k, edges, chunk, y) for chunk in chunks), strict=True)
    joined = [np.concatenate(c)[:count] for c in columns]
    return Sample(*(a.reshape(shape + a.shape[1:]) * np.float64(1) for a in joined))


class Patch(NamedTuple):
    """The part of a support where the data matters, and even samples of it.

    Attributes:
        size: The data's modulus over its peak.
        frequency: The typical c·|∇Φ0|/ε.
        wave_number: The typical |∇Φ0|/ε.
        energy: ∫|A0|² dx, with B0 counted in.
    """

    box: Float[np.ndarray, "n 2"]
    points: Float[np.ndarray, "count n"]
    values: Sample
    size: Float[np.ndarray, " count"]
    peak: float
    frequency: float
    wave_number: float
    energy: float


def modulus(job: Job, values: Sample, frequency: float) -> Float[np.ndarray, "*points"]:
    """About the |u| that the data gives rise to."""
    return np.hypot(np.abs(values.amplitude), np.abs(values.velocity) / (job.eps * frequency))


def locate(job: Job, k: int, edges: Edges, y: np.ndarray, floor: float) -> Patch | None:
    """Close in on the data above `floor` times its peak. None if it is zero."""
    dim, support = job.problem.dim, np.array(job.problem.waves[k].support)
    whole = box = support + EDGE_WIDTHS * np.asarray(edges) * [-1, 1]
    while True:
        x = fill(box, _SAMPLES[dim])
        values = sample(job, k, edges, x, y)
        _check_data(k, support, x, y, values)
        weight = np.abs(values.amplitude) + np.abs(values.velocity)
        if not weight.any():
            return None
        weight = (weight / weight.max()) ** 2
        sound = np.isfinite(values.speed) & (values.speed > 0)
        if weight[~sound].max(initial=0) > (10 * floor) ** 2:
            worst = np.argmax(weight * ~sound)
            raise PlanError(Failure.SPEED, y, x[worst])
        speed, lengths = np.where(sound, values.speed, 0), box[:, 1] - box[:, 0]
        number = np.maximum(np.linalg.norm(values.wave_vector, axis=1), np.pi / lengths.max())
        frequency = float(np.average(speed * number, weights=weight))
        size = modulus(job, values, frequency)
        kept = x[size >= floor * size.max()]
        cell = lengths / len(x) ** (1 / dim)
        closer = np.stack([kept.min(0) - cell, kept.max(0) + cell], -1)
        closer = np.clip(closer, whole[:, :1], whole[:, 1:])
        if np.prod((closer[:, 1] - closer[:, 0]) / lengths) > 0.3:
            typical = float(np.average(number, weights=weight))
            energy = float(np.mean(size**2) * np.prod(lengths))
            return Patch(
                closer, x, values, size / size.max(), size.max(), frequency, typical, energy
            )
        box = closer


def _check_data(k: int, support: np.ndarray, x: np.ndarray, y: np.ndarray, values: Sample) -> None:
    for name in ("amplitude", "velocity", "phase"):
        if (bad := ~np.isfinite(getattr(values, name))).any():
            point = x[bad][0]
            outside = np.any((point < support[:, 0]) | (point > support[:, 1]))
            raise Refusal(
                f"`{name}` of wave {k} is not finite at x = {point.tolist()}, for "
                f"y = {y.tolist()}. "
                + "FullWave reads it just outside a support that cuts the amplitude, to round off "
                "the cut. " * bool(outside) + "Mend the formula, or shrink `support`."
            )


def cut_faces(job: Job, k: int, patch: Patch, y: np.ndarray, floor: float) -> np.ndarray:
    """Which faces of the support, of shape (n, 2), cut data above `floor` times its peak."""
    dim, support = job.problem.dim, np.array(job.problem.waves[k].support)
    x = np.tile(patch.points[: _CHUNK // (2 * dim)], (dim, 2, 1, 1))
    for axis, (low, high) in enumerate(support):
        hair = 2e-6 * max(high - low, abs(low), abs(high))
        x[axis, :, :, axis] = [[low + hair], [high - hair]]
    size = modulus(job, sample(job, k, np.zeros((dim, 2)), x, y), patch.frequency)
    return np.any(size > floor * patch.peak, -1)


class Spectrum(NamedTuple):
    """The share of the energy at each wave number along one axis, in ascending order."""

    wave_numbers: Float[np.ndarray, " count"]
    shares: Float[np.ndarray, " count"]

    def band(self, tail: float) -> Float[np.ndarray, "2"]:
        """The interval that leaves out the share `tail` at each end."""
        first = np.argmax(np.cumsum(self.shares) > tail)
        last = np.argmax(np.cumsum(self.shares[::-1]) > tail)
        return self.wave_numbers[[first, -1 - last]]

    def tight_band(self, floor: float, tol: float) -> Float[np.ndarray, "2"]:
        """The band down to the amplitude `floor`, or to about the energy `tol` if tails are fat."""
        rough = self.band(tol / 20)
        return np.clip(self.band(floor**2 / 10), *(rough + 0.3 * np.ptp(rough) * np.array([-1, 1])))


def spectra(
    job: Job, k: int, edges: Edges, patch: Patch, y: np.ndarray, floor: float, tol: float
) -> list[tuple[Spectrum, Spectrum]]:
    """For each axis, the spectra of the amplitude and of the data over c², from a few lines."""
    vectors = patch.values.wave_vector[patch.size >= floor]
    lengths = patch.box[:, 1] - patch.box[:, 0]
    needed = np.ptp(vectors, axis=0) * lengths / (2 * np.pi)
    require_memory(150 * np.prod(np.maximum(needed, 1)), "FullWave's grid", SMALLER)
    lines = 1 if job.problem.dim == 1 else _LINES
    # Each line stands for an equal share of the energy.
    picks = np.searchsorted(
        np.cumsum(patch.size**2), (np.arange(lines) + 0.5) / lines * np.sum(patch.size**2)
    )
    result = []
    for axis, length in enumerate(lengths):
        carrier = (vectors[:, axis].min() + vectors[:, axis].max()) / 2
        first = 2 ** int(np.log2(max(8 * needed[axis], 256)))
        for count in first * 4 ** np.arange(4):
            require_memory(200 * lines * count, "FullWave's survey of the data", SMALLER, host=True)
            # The lines run on past the patch, so that their own ends cut nothing.
            along = patch.box[axis, 0] + length * (1.5 * (np.arange(count) + 0.5) / count - 0.25)
            x = np.repeat(patch.points[picks, None], count, 1)
            x[..., axis] = along
            values = sample(job, k, edges, x, y)
            envelope = np.nan_to_num(
                [values.amplitude, values.velocity / (job.eps * patch.frequency)]
            )
            turn = np.exp(1j * (np.nan_to_num(values.phase) / job.eps - carrier * along))
            turn *= _inertia(values.speed)
            step = 1.5 * length / count
            slow, whole = _spectrum(envelope, step, 0), _spectrum(envelope * turn, step, carrier)
            if np.abs(whole.band(tol / 20) - carrier).max() < 0.6 * np.pi / step:
                result.append((slow, whole))
                break
        else:
            raise Refusal(
                f"The data of wave {k} is too rough along axis {axis} for FullWave to reach "
                f"tol={tol:g}, at y = {y.tolist()}: its amplitude or its phase seems to jump. "
                "Smooth the jump, or raise `tol`."
            )
    return result


def _inertia(speed: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
    """1/c² up to a factor: the weight by which data is expanded in the modes of −c²Δ."""
    sound = np.isfinite(speed) & (speed > 0)
    typical = np.median(speed[sound]) if sound.any() else 1.0
    return (typical / np.maximum(np.where(sound, speed, typical), typical / 4)) ** 2


def mean_share(
    job: Job, k: int, edges: Edges, patch: Patch, y: np.ndarray, band: Float[np.ndarray, "n 2"]
) -> float:
    """|∫u/c²| over its value for a pulse that does not oscillate: the content at frequency zero."""
    if np.any(band[:, 0] * band[:, 1] > 0):
        return 0.0
    lengths = np.ptp(patch.box, axis=1)
    counts = (np.abs(band).max(1) * lengths / (2 * np.pi)).astype(int) + 8
    require_memory(200.0 * np.prod(counts, dtype=float), "FullWave's survey", SMALLER, host=True)
    x = mesh([centres(low, high, m) for (low, high), m in zip(patch.box, counts, strict=True)])
    values = sample(job, k, edges, x, y)
    u = np.nan_to_num(values.amplitude * np.exp(1j * values.phase / job.eps))
    integral = np.mean(u * _inertia(values.speed)) * np.prod(lengths)
    return float(np.abs(integral) * patch.peak / patch.energy)


def _spectrum(
    values: Complex[np.ndarray, "2 lines count"], step: float, carrier: float
) -> Spectrum:
    power = np.sum(np.abs(np.fft.fft(values)) ** 2, 0)
    shares = np.sum(power / np.maximum(power.sum(1, keepdims=True), 1e-300), 0)
    numbers = carrier + 2 * np.pi * np.fft.fftfreq(len(shares), step)
    return Spectrum(np.fft.fftshift(numbers), np.fft.fftshift(shares / shares.sum()))
