"""Where one wave's data lies and which wavenumbers it has, measured on the host for one y.

A `Probe` samples the data. `locate` zooms in on the part of the support where the data matters,
which is a `Patch`. `measure_spectra` then transforms a few lines through the patch along each axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...model.problem import Wave
from ...numerics.points import Bounds, cell_centres, fill
from ...planning.survey import Data, require_finite, sample_data, zoom_in
from ...runtime.memory import require_memory
from .data import EDGE_WIDTHS, Edges, edge_taper

# The samples of the data in a box, by dimension. The rays from them fill in between.
_SAMPLES = {1: 4096, 2: 4096, 3: 16384}
# The cells that are left round the significant samples, since the data may extend to the next ones.
_MARGIN_CELLS = 1
# Once a zoom keeps this fraction of the box's volume, another would hardly be sharper.
_SETTLED_FRACTION = 0.3
# An invalid speed is an error only where the amplitude is this many times the floor, so that the
# faintest tails of the data may overlap it.
_INVALID_SPEED_MARGIN = 10
# A face is sampled this far inside, relative to its coordinates, so that rounding in float32 does
# not put the samples outside the support.
_FACE_INSET = 2e-6

# The lines along each axis whose spectra are averaged, in 2D and 3D.
_LINES = 12
# The lines run on past the patch by this fraction at each end, so that their own ends cut nothing.
_LINE_OVERHANG = 0.25
# At first a line has about this many samples for each cycle that the spread of ∇Φ0/ε needs.
_SAMPLES_PER_CYCLE = 8
# It has at least this many, to resolve the amplitude where the phase is nearly linear.
_MIN_LINE_SAMPLES = 256
# If the spectrum is not resolved, the number of samples grows by this factor.
_LINE_REFINEMENT = 4
# Data that is still not resolved after this many attempts is taken to have a jump.
_MAX_LINE_ATTEMPTS = 4
# A spectrum is resolved if it ends within this fraction of the Nyquist wavenumber.
_NYQUIST_FRACTION = 0.6

# Each tail of a spectrum may leave out `tol` divided by this, since there are several of them.
_TAIL_TOL_DIVISOR = 20
# For the same reason, a tail at the amplitude floor has the floor's square divided by this.
_TAIL_FLOOR_DIVISOR = 10
# The band (range of wavenumbers) at the floor may pass that at `tol` by this fraction of its width.
# The slowly decaying spectrum of a kink would otherwise make the grid vast.
_MAX_BAND_EXTENSION = 0.3
# In the weight 1/c², c is at least its median divided by this, so that a speed near zero at faint
# data does not dominate.
_MIN_SPEED_DIVISOR = 4
# The cells along each axis beyond one for each cycle, which resolve the amplitude in ∫u/c² dx.
_EXTRA_CELLS = 8
# A line's energy is taken to be at least this, which avoids 0/0 on a line with no data.
_TINY_ENERGY = 1e-300

# A low estimate of a solve's bytes for each node, by which a hopeless grid is refused early.
MIN_BYTES_PER_NODE = 150
# The bytes for each sample of the data on the host, over all the temporary arrays.
_BYTES_PER_SAMPLE = 200

MEMORY_ADVICE = "Use a larger `eps`, a shorter time or smaller supports, or a beam method."


class Probe(NamedTuple):
    """One wave of a job at one y, with its edges rounded off.

    Attributes:
        job: What is asked of the problem.
        wave_index: The wave's index in the problem.
        edges: The widths by which the faces of its support are rounded.
        y: The uncertain inputs.
        amplitude_floor: Data below this fraction of its peak is negligible.
    """

    job: Job
    wave_index: int
    edges: Edges
    y: np.ndarray
    amplitude_floor: float

    @property
    def wave(self) -> Wave:
        return self.job.problem.waves[self.wave_index]

    def sample(self, x: Float[np.ndarray, "*points n"]) -> Data:
        """Return the medium and the data at `x`. The data is zero outside the rounded support."""
        is_inside, taper = edge_taper(self.wave, self.edges, x)
        data = sample_data(self.job.problem, self.wave_index, self.y, x)
        # An infinite value times a zero taper is NaN, which `locate` reports.
        with np.errstate(invalid="ignore"):
            return data._replace(
                amplitude=taper * np.where(is_inside, data.amplitude, 0),
                velocity=taper * np.where(is_inside, data.velocity, 0),
                phase=np.where(is_inside, data.phase, 0),
                slowness=np.where(is_inside[..., None], np.nan_to_num(data.slowness), 0),
            )


class Patch(NamedTuple):
    """The part of a support where the data matters, and evenly spread samples of it.

    Attributes:
        probe: The wave and the y that were sampled.
        box: The bounds of the data that is above the floor.
        points: The points that were sampled.
        values: The data and the medium at those points.
        magnitude: The data's modulus at those points, relative to its peak.
        peak: The maximum modulus.
        frequency: The typical c·|∇Φ0|/ε.
        wavenumber: The typical |∇Φ0|/ε.
        energy: ∫|A0|² dx, with B0 counted in.
    """

    probe: Probe
    box: Float[np.ndarray, "n 2"]
    points: Float[np.ndarray, "count n"]
    values: Data
    magnitude: Float[np.ndarray, " count"]
    peak: float
    frequency: float
    wavenumber: float
    energy: float


def _field_magnitude(job: Job, values: Data, frequency: float) -> Float[np.ndarray, "*points"]:
    """Return roughly the |u| that the data gives rise to, √(|A0|² + |B0/εω|²)."""
    return np.hypot(np.abs(values.amplitude), np.abs(values.velocity) / (job.eps * frequency))


def locate(probe: Probe) -> Patch | None:
    """Zoom in on the data that is above the probe's floor. Return None if the data is zero."""
    rounded_support = np.array(probe.wave.support) + EDGE_WIDTHS * np.asarray(probe.edges) * [-1, 1]

    def is_settled(kept_fractions: np.ndarray) -> bool:
        return kept_fractions.prod() > _SETTLED_FRACTION

    zoomed = zoom_in(
        rounded_support, lambda box: _sample_box(probe, box), _MARGIN_CELLS, is_settled
    )
    if zoomed is None:
        return None
    box, patch = zoomed
    return patch._replace(box=box)


def _sample_box(probe: Probe, box: Bounds) -> tuple:
    """Sample the data in `box`, and check it.

    Returns:
        What `zoom_in` needs: the points at which the data is above the floor, the spacing of the
        samples, and the `Patch` on this box. If the data is zero, there are no points.
    """
    job = probe.job
    dim = job.problem.dim
    x = fill(box, _SAMPLES[dim])
    lengths = np.ptp(box, axis=1)
    values = probe.sample(x)
    explanation = ""
    if np.any(probe.edges):
        explanation = (
            "FullWave reads it just outside a support that cuts the amplitude, to round the cut. "
        )
    for name in ("amplitude", "velocity", "phase"):
        require_finite(
            f"`{name}`", probe.wave_index, getattr(values, name), x, probe.y, explanation
        )

    # The typical wavenumber and frequency are means that are weighted by the energy.
    weight = np.abs(values.amplitude) + np.abs(values.velocity)
    if not weight.any():
        return (), None, None
    weight = (weight / weight.max()) ** 2
    is_valid = np.isfinite(values.speed) & (values.speed > 0)
    if weight[~is_valid].max(initial=0) > (_INVALID_SPEED_MARGIN * probe.amplitude_floor) ** 2:
        raise PlanError.at(Failure.SPEED, probe.y, x[np.argmax(np.where(is_valid, 0, weight))])
    # Even data with a constant phase varies by half a cycle across the box.
    wavenumbers = np.linalg.norm(values.slowness / job.eps, axis=1).clip(np.pi / lengths.max())
    frequencies = np.where(is_valid, values.speed, 0) * wavenumbers
    frequency = float(np.average(frequencies, weights=weight))

    magnitude = _field_magnitude(job, values, frequency)
    peak = magnitude.max()
    patch = Patch(
        probe=probe,
        box=box,
        points=x,
        values=values,
        magnitude=magnitude / peak,
        peak=peak,
        frequency=frequency,
        wavenumber=float(np.average(wavenumbers, weights=weight)),
        energy=float(np.mean(magnitude**2) * np.prod(lengths)),
    )
    spacing = lengths / len(x) ** (1 / dim)
    return x[magnitude >= probe.amplitude_floor * peak], spacing, patch


def cut_faces(patch: Patch) -> Bool[np.ndarray, "n 2"]:
    """Return which faces of the support cut data that is above the probe's floor."""
    probe = patch.probe
    dim = probe.job.problem.dim
    # Project some of the patch's points onto each face. The axes of x are (axis, side, point, n).
    points_per_face = _SAMPLES[1] // (2 * dim)
    x = np.tile(patch.points[:points_per_face], (dim, 2, 1, 1))
    for axis, (low, high) in enumerate(np.array(probe.wave.support)):
        inset = _FACE_INSET * max(high - low, abs(low), abs(high))
        x[axis, :, :, axis] = [[low + inset], [high - inset]]
    magnitude = _field_magnitude(probe.job, probe.sample(x), patch.frequency)
    return np.asarray(np.any(magnitude > probe.amplitude_floor * patch.peak, -1))


class Spectrum(NamedTuple):
    """The fraction of the energy at each wavenumber along one axis, in ascending order."""

    wavenumbers: Float[np.ndarray, " count"]
    fractions: Float[np.ndarray, " count"]

    def band(self, tail: float) -> Float[np.ndarray, "2"]:
        """Return the interval that leaves out the fraction `tail` of the energy at each end."""
        below = np.argmax(np.cumsum(self.fractions) > tail)
        above = np.argmax(np.cumsum(self.fractions[::-1]) > tail)
        return self.wavenumbers[[below, -1 - above]]

    def significant_band(self, amplitude_floor: float, tol: float) -> Float[np.ndarray, "2"]:
        """Return the band down to the floor, or to about the energy `tol` if the tails are fat."""
        band_at_tol = self.band(tol / _TAIL_TOL_DIVISOR)
        low, high = band_at_tol + _MAX_BAND_EXTENSION * np.ptp(band_at_tol) * np.array([-1, 1])
        return np.clip(self.band(amplitude_floor**2 / _TAIL_FLOOR_DIVISOR), low, high)


def measure_spectra(patch: Patch, tol: float) -> list[tuple[Spectrum, Spectrum]]:
    """Return, for each axis, the spectrum of the data's envelope and that of the data over c²."""
    job = patch.probe.job
    is_significant = patch.magnitude >= patch.probe.amplitude_floor
    wave_vectors = patch.values.slowness[is_significant] / job.eps
    lengths = patch.box[:, 1] - patch.box[:, 0]
    cycles = np.ptp(wave_vectors, axis=0) * lengths / (2 * np.pi)
    min_nodes = np.prod(np.maximum(cycles, 1))
    require_memory(MIN_BYTES_PER_NODE * min_nodes, "FullWave's grid", MEMORY_ADVICE)

    # The lines pass through points that each stand for an equal fraction of the energy.
    line_count = 1 if job.problem.dim == 1 else _LINES
    energies = patch.magnitude**2
    quantiles = (np.arange(line_count) + 0.5) / line_count
    anchors = patch.points[np.searchsorted(np.cumsum(energies), quantiles * np.sum(energies))]
    carriers = (wave_vectors.min(0) + wave_vectors.max(0)) / 2
    return [
        _spectra_along(patch, anchors, axis, carrier=carriers[axis], cycles=cycles[axis], tol=tol)
        for axis in range(len(lengths))
    ]


def _spectra_along(
    patch: Patch,
    anchors: Float[np.ndarray, "lines n"],
    axis: int,
    *,
    carrier: float,
    cycles: float,
    tol: float,
) -> tuple[Spectrum, Spectrum]:
    """Return the two spectra along one axis, sampling more finely until they are resolved.

    Args:
        patch: The data to measure.
        anchors: The points through which the lines pass.
        axis: The axis along which they run.
        carrier: The wavenumber that is taken out before sampling.
        cycles: The cycles across the patch at the spread of its local wavenumbers.
        tol: The fraction of the energy that may be left unresolved.
    """
    probe = patch.probe
    eps = probe.job.eps
    low, high = patch.box[axis]
    length = high - low
    line_fraction = 1 + 2 * _LINE_OVERHANG
    first_count = 2 ** int(np.log2(max(_SAMPLES_PER_CYCLE * cycles, _MIN_LINE_SAMPLES)))
    for count in first_count * _LINE_REFINEMENT ** np.arange(_MAX_LINE_ATTEMPTS):
        memory = _BYTES_PER_SAMPLE * len(anchors) * count
        require_memory(memory, "FullWave's survey of the data", MEMORY_ADVICE, host=True)
        fractions = line_fraction * (np.arange(count) + 0.5) / count - _LINE_OVERHANG
        coordinates = low + length * fractions
        x = np.repeat(anchors[:, None], count, 1)
        x[..., axis] = coordinates
        values = probe.sample(x)

        envelope = np.nan_to_num([values.amplitude, values.velocity / (eps * patch.frequency)])
        oscillation = np.exp(1j * (np.nan_to_num(values.phase) / eps - carrier * coordinates))
        oscillation *= _mode_weight(values.speed)
        step = line_fraction * length / count
        envelope_spectrum = _spectrum(envelope, step, carrier=0)
        data_spectrum = _spectrum(envelope * oscillation, step, carrier)
        half_width = np.abs(data_spectrum.band(tol / _TAIL_TOL_DIVISOR) - carrier).max()
        if half_width < _NYQUIST_FRACTION * np.pi / step:
            return envelope_spectrum, data_spectrum
    raise PlanError(
        f"The data of wave {probe.wave_index} is too rough along axis {axis} for FullWave to reach "
        f"tol={tol:g}, at y = {probe.y.tolist()}: its amplitude or its phase seems to jump. "
        "Smooth the jump, or raise `tol`."
    )


def _spectrum(
    values: Complex[np.ndarray, "2 lines count"], step: float, carrier: float
) -> Spectrum:
    """Return the mean spectrum of the lines, each with an equal weight, shifted by `carrier`."""
    power = np.sum(np.abs(np.fft.fft(values)) ** 2, 0)
    fractions = np.sum(power / np.maximum(power.sum(1, keepdims=True), _TINY_ENERGY), 0)
    wavenumbers = carrier + 2 * np.pi * np.fft.fftfreq(len(fractions), step)
    return Spectrum(np.fft.fftshift(wavenumbers), np.fft.fftshift(fractions / fractions.sum()))


def _mode_weight(speed: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
    """Return 1/c² up to a factor: the weight by which data is expanded in the modes of −c²Δ."""
    is_valid = np.isfinite(speed) & (speed > 0)
    typical = np.median(speed[is_valid]) if is_valid.any() else 1.0
    safe_speed = np.maximum(np.where(is_valid, speed, typical), typical / _MIN_SPEED_DIVISOR)
    return (typical / safe_speed) ** 2


def zero_frequency_fraction(patch: Patch, band: Float[np.ndarray, "n 2"]) -> float:
    """Return |∫u/c² dx| relative to its value for a pulse that does not oscillate."""
    band_excludes_zero = np.any(band[:, 0] * band[:, 1] > 0)
    if band_excludes_zero:
        return 0.0
    lengths = np.ptp(patch.box, axis=1)
    counts = (np.abs(band).max(1) * lengths / (2 * np.pi)).astype(int) + _EXTRA_CELLS
    memory = _BYTES_PER_SAMPLE * np.prod(counts, dtype=float)
    require_memory(memory, "FullWave's survey", MEMORY_ADVICE, host=True)
    values = patch.probe.sample(cell_centres(patch.box, counts))
    u = np.nan_to_num(values.amplitude * np.exp(1j * values.phase / patch.probe.job.eps))
    integral = np.mean(u * _mode_weight(values.speed)) * np.prod(lengths)
    # A pulse that does not oscillate has an integral of about energy/peak.
    return float(np.abs(integral) * patch.peak / patch.energy)
