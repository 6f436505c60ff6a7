"""Where one wave's data lies and which wave numbers it holds, measured on the host for one y."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...numerics.points import Bounds, cell_centres, fill
from ...planning.survey import Data, close_in, require_finite, sample_data
from ...runtime.memory import require_memory
from .data import EDGE_WIDTHS, Edges, rounding

# Samples of the data by dimension, and lines through it. Its rays fill in between them.
_SAMPLES, _LINES = {1: 4096, 2: 4096, 3: 16384}, 12
# Once a look leaves this share of the box's volume, another would hardly be sharper.
_SETTLED = 0.3

SMALLER = "Use a larger `eps`, a shorter time or smaller supports, or a beam method."


class Probe(NamedTuple):
    """Wave k of a job at one y, with its edges rounded off. `floor` is where the data ends."""

    job: Job
    k: int
    edges: Edges
    y: np.ndarray
    floor: float

    def sample(self, x: Float[np.ndarray, "*points n"]) -> Data:
        inside, factor = rounding(self.job.problem.waves[self.k], self.edges, x)
        data = sample_data(self.job.problem, self.k, self.y, x)
        amplitude, velocity, phase = (np.where(inside, part, 0) for part in data[:3])
        slowness = np.where(inside[..., None], np.nan_to_num(data.slowness), 0)
        with np.errstate(invalid="ignore"):
            return Data(factor * amplitude, factor * velocity, phase, slowness, *data[4:])


class Patch(NamedTuple):
    """The part of a support where the data matters, and even samples of it.

    Attributes:
        size: The data's modulus over its peak.
        frequency: The typical c·|∇Φ0|/ε.
        wave_number: The typical |∇Φ0|/ε.
        energy: ∫|A0|² dx, with B0 counted in.
    """

    probe: Probe
    box: Float[np.ndarray, "n 2"]
    points: Float[np.ndarray, "count n"]
    values: Data
    size: Float[np.ndarray, " count"]
    peak: float
    frequency: float
    wave_number: float
    energy: float


def modulus(job: Job, values: Data, frequency: float) -> Float[np.ndarray, "*points"]:
    """About the |u| that the data gives rise to."""
    return np.hypot(np.abs(values.amplitude), np.abs(values.velocity) / (job.eps * frequency))


def locate(probe: Probe) -> Patch | None:
    """Close in on the data above `floor` times its peak. None if it is zero."""
    job, k, edges, y, floor = probe
    dim, support = job.problem.dim, np.array(job.problem.waves[k].support)
    why = "FullWave reads it just outside a support that cuts the amplitude, to round the cut. "

    def look(box: Bounds) -> tuple:
        x, lengths = fill(box, _SAMPLES[dim]), np.ptp(box, axis=1)
        values = probe.sample(x)
        for name in ("amplitude", "velocity", "phase"):
            require_finite(f"`{name}`", k, getattr(values, name), x, y, why * bool(np.any(edges)))
        weight = np.abs(values.amplitude) + np.abs(values.velocity)
        if not weight.any():
            return (), None, None
        weight = (weight / weight.max()) ** 2
        sound = np.isfinite(values.speed) & (values.speed > 0)
        if weight[~sound].max(initial=0) > (10 * floor) ** 2:
            raise PlanError.at(Failure.SPEED, y, x[np.argmax(weight * ~sound)])
        number = np.linalg.norm(values.slowness / job.eps, axis=1).clip(np.pi / lengths.max())
        frequency = float(np.average(np.where(sound, values.speed, 0) * number, weights=weight))
        size, typical = modulus(job, values, frequency), float(np.average(number, weights=weight))
        energy = float(np.mean(size**2) * np.prod(lengths))
        found = x, values, size / size.max(), size.max(), frequency, typical, energy
        return x[size >= floor * size.max()], lengths / len(x) ** (1 / dim), found

    whole = support + EDGE_WIDTHS * np.asarray(edges) * [-1, 1]
    found = close_in(whole, look, 1, lambda left: left.prod() > _SETTLED)
    return found and Patch(probe, found[0], *found[1])


def cut_faces(patch: Patch) -> np.ndarray:
    """Which faces of the support, of shape (n, 2), cut data above `floor` times its peak."""
    job, k, *_, floor = patch.probe
    dim, support = job.problem.dim, np.array(job.problem.waves[k].support)
    x = np.tile(patch.points[: _SAMPLES[1] // (2 * dim)], (dim, 2, 1, 1))
    for axis, (low, high) in enumerate(support):
        hair = 2e-6 * max(high - low, abs(low), abs(high))
        x[axis, :, :, axis] = [[low + hair], [high - hair]]
    size = modulus(job, patch.probe.sample(x), patch.frequency)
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


def spectra(patch: Patch, tol: float) -> list[tuple[Spectrum, Spectrum]]:
    """For each axis, the spectra of the amplitude and of the data over c², from a few lines."""
    job, k, _, y, floor = probe = patch.probe
    vectors = patch.values.slowness[patch.size >= floor] / job.eps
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
            values = probe.sample(x)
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
            raise PlanError(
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


def mean_share(patch: Patch, band: Float[np.ndarray, "n 2"]) -> float:
    """|∫u/c²| over its value for a pulse that does not oscillate: the content at frequency zero."""
    if np.any(band[:, 0] * band[:, 1] > 0):
        return 0.0
    lengths = np.ptp(patch.box, axis=1)
    counts = (np.abs(band).max(1) * lengths / (2 * np.pi)).astype(int) + 8
    require_memory(200.0 * np.prod(counts, dtype=float), "FullWave's survey", SMALLER, host=True)
    x = cell_centres(patch.box, counts)
    values = patch.probe.sample(x)
    u = np.nan_to_num(values.amplitude * np.exp(1j * values.phase / patch.probe.job.eps))
    integral = np.mean(u * _inertia(values.speed)) * np.prod(lengths)
    return float(np.abs(integral) * patch.peak / patch.energy)


def _spectrum(
    values: Complex[np.ndarray, "2 lines count"], step: float, carrier: float
) -> Spectrum:
    power = np.sum(np.abs(np.fft.fft(values)) ** 2, 0)
    shares = np.sum(power / np.maximum(power.sum(1, keepdims=True), 1e-300), 0)
    numbers = carrier + 2 * np.pi * np.fft.fftfreq(len(shares), step)
    return Spectrum(np.fft.fftshift(numbers), np.fft.fftshift(shares / shares.sum()))
