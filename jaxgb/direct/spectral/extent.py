"""The part of phase space that the waves visit, from rays on the rim of their data.

Rays carry the Wigner function. For a Gaussian packet that is a Gaussian about (z, ∇Φ0/ε), so rays
that start on one of its level sets bound both the refraction and the diffraction. `wave_span`
traces such rays, and then widens their bounds for what rays miss: scattering by the medium, kinks
in the data, and the tails of one-way waves.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...model.failures import Failure, PlanError
from ...model.job import Job
from ...numerics.points import Bounds, Vector, bounding_box, spread
from ...planning.survey import sample_data
from ...rays.midpoint import paths_on_host
from .spectra import Patch, Spectrum, measure_spectra, zero_frequency_fraction

# The rays for each wave, by dimension. They find the rim of the waves to about 1%.
RAY_COUNTS = {1: 256, 2: 768, 3: 3072}
# The steps along a ray in a smooth medium, which are enough for the same accuracy.
_MIN_RAY_STEPS = 48
# In a medium with fine structure the steps are quadrupled, at most this many times to bound the
# cost.
_MAX_STEP_REFINEMENTS = 2
# A ray's offset in wave vector has at least this squared radius, relative to the envelope's band
# (its range of wave vectors), so that rays from the faintest data still spread.
_MIN_SQUARED_RADIUS = 0.05
# A ray is strong if its data is less than this fraction of the way down to the floor, on a log
# scale. Only for a strong ray is an invalid speed an error.
_STRONG_DEPTH = 0.5
# A wave vector is at least this fraction of the typical one, so that it has a direction.
_MIN_WAVENUMBER_FRACTION = 1e-9
# Data is rough if its measured band passes that of the rays by this fraction of the latter's width.
_ROUGH_FRACTION = 0.25
# Above this safety factor, two plans have failed, so the medium is assumed to scatter.
_SCATTERING_SAFETY_FACTOR = 2

# The shells from the centre of the Wigner function to its rim, on which low frequencies are sought.
_SHELLS = 6
# The candidates for the low cutoff (the ω below which one-way waves are faded), relative to the
# typical frequency: from 0.4 down to 0.0015.
_CUTOFF_CANDIDATES = 0.8 ** np.arange(4, 30)
# The cutoff may remove `tol` divided by this at any one ray, which leaves room for other errors.
_RAY_LOSS_DIVISOR = 5
# The same for the fraction of the energy that it removes from the measured spectra.
_SPECTRUM_LOSS_DIVISOR = 10

# An empirical factor on the tails of a one-way wave, which covers the sum of their periodic images.
_TAIL_FACTOR = 1.5
# A field is promised to about 10·tol of its peak, so the tails count with this weight.
_FIELD_TAIL_WEIGHT = 0.1
# With tails, the low cutoff is at most this many radians in the time that a wave takes to cross
# their box, so that it does not cut them short.
_TAIL_CUTOFF_RADIANS = 3

# The lines along each axis on which the medium's spectrum is measured.
_MEDIUM_LINES = 8
# The samples on a line for each radian of the wave's phase, to see structure below a wavelength.
_MEDIUM_SAMPLES_PER_RADIAN = 3
# The minimum number of samples on a line, so that the window's own spectrum is a small part.
_MIN_MEDIUM_SAMPLES = 256
# The maximum, which bounds the cost at high frequencies.
_MAX_MEDIUM_SAMPLES = 4096
# Kaiser's window of this order leaks under 1e-7, and widens a spectrum by twice it over the length.
_KAISER_BETA = 18
# The speed is taken to jump if the upper half of the spectrum of log c has this many times `tol`.
_JUMP_FACTOR = 3
# A Fourier coefficient of log c below this many machine epsilons is rounding noise.
_NOISE_EPSILONS = 30


class Span(NamedTuple):
    """The bounds of a wave in phase space. The last axis has the minimum and the maximum.

    Attributes:
        box: The positions that it reaches.
        band: The wave vectors that it reaches.
        speeds: The speeds that it meets.
        pulse_width: The shortest side of the box in which it starts.
        low_cutoff: A frequency w so low that the factor erf(ω/w) leaves the data as it is.
    """

    box: Float[np.ndarray, "n 2"]
    band: Float[np.ndarray, "n 2"]
    speeds: Float[np.ndarray, "2"]
    pulse_width: float
    low_cutoff: float


def union(spans: list[Span]) -> Span:
    """Return the smallest span that contains all the `spans`."""

    def enclose(bounds: list[np.ndarray]) -> np.ndarray:
        stacked = np.array(bounds)
        return bounding_box(np.concatenate([stacked[..., 0], stacked[..., 1]]))

    return Span(
        box=enclose([span.box for span in spans]),
        band=enclose([span.band for span in spans]),
        speeds=enclose([span.speeds for span in spans]),
        pulse_width=np.min([span.pulse_width for span in spans]),
        low_cutoff=np.min([span.low_cutoff for span in spans]),
    )


class _RimRays(NamedTuple):
    """Rays that start where the data's Wigner function has fallen to the amplitude floor.

    Attributes:
        start: The positions.
        speed: The speed at each position.
        depth: How far the data has fallen there, on a log scale from 0 at its peak to 1 at the
            floor.
        centre: The wave vector at which the Wigner function peaks at each position.
        direction: A unit vector, evenly spread over all directions.
        offset: The step in wave vector from the centre to the rim, which `direction` chooses.
    """

    start: Float[np.ndarray, "rays n"]
    speed: Float[np.ndarray, " rays"]
    depth: Float[np.ndarray, " rays"]
    centre: Float[np.ndarray, "rays n"]
    direction: Float[np.ndarray, "rays n"]
    offset: Float[np.ndarray, "rays n"]


def wave_span(patch: Patch, tol: float, safety_factor: float) -> Span:
    """Return the bounds of the wave that starts in `patch`, down to its probe's amplitude floor."""
    probe = patch.probe
    job = probe.job
    floor = probe.amplitude_floor
    envelope_spectra, data_spectra = zip(*measure_spectra(patch, tol), strict=True)
    envelope_band = np.array([axis.significant_band(floor, tol) for axis in envelope_spectra])
    data_band = np.array([axis.significant_band(floor, tol) for axis in data_spectra])

    rays = _rim_rays(patch, envelope_band)
    wave_vectors = rays.centre + rays.offset
    is_rough = _is_rough(data_band, ray_band=bounding_box(wave_vectors))
    low_cutoff = _low_cutoff(patch, rays, data_spectra, is_rough=is_rough, tol=tol)
    follow = functools.partial(_follow, patch, rays, data_band=data_band, low_cutoff=low_cutoff)

    is_strong = rays.depth < _STRONG_DEPTH
    span, visited = follow(wave_vectors, is_strong=is_strong, steps=_MIN_RAY_STEPS)
    scattering = medium_band(
        job,
        probe.y,
        amplitude_floor=floor,
        wavenumber=patch.wavenumber,
        box=span.box,
        visited=visited,
        tol=tol,
    )
    steps = _ray_steps(scattering.max(), distance=span.speeds[1] * job.last_time)
    if steps > _MIN_RAY_STEPS:
        span, _ = follow(wave_vectors, is_strong=is_strong, steps=steps)

    # Fine structure in the medium and kinks in the data send out waves that these rays miss, so
    # more rays are sent in all directions. Only scattering makes those widen the band too.
    scatters = scattering.max() > patch.wavenumber or safety_factor > _SCATTERING_SAFETY_FACTOR
    if scatters or is_rough or safety_factor > 1:
        isotropic = np.linalg.norm(wave_vectors, axis=1, keepdims=True) * rays.direction
        isotropic_span, _ = follow(isotropic, is_strong=np.zeros_like(is_strong), steps=steps)
        if not scatters:
            isotropic_span = isotropic_span._replace(band=span.band)
        span = union([span, isotropic_span])
    span = span._replace(band=span.band + np.outer(scattering, [-1, 1]))

    if probe.wave.direction is None:
        return span
    return _with_room_for_tails(span, patch, zero_frequency_fraction(patch, data_band), tol)


def _rim_rays(patch: Patch, envelope_band: Float[np.ndarray, "n 2"]) -> _RimRays:
    """Return rays from the patch's samples, whose wave vectors lie on the rim of the data."""
    dim = len(patch.box)
    floor = patch.probe.amplitude_floor
    speed = patch.values.speed
    is_usable = (patch.magnitude >= floor) & (speed > 0) & np.isfinite(speed)
    # The usable samples are repeated or cut short, to give a fixed number of rays.
    indices = np.resize(np.flatnonzero(is_usable), RAY_COUNTS[dim])
    depth = np.log(patch.magnitude[indices]) / np.log(floor)
    direction = spread_directions(len(indices), dim)
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    # On a level set of a Gaussian, the squared radii in position and wave vector add up to 1.
    radius = np.sqrt(np.maximum(1 - depth, _MIN_SQUARED_RADIUS))
    return _RimRays(
        start=patch.points[indices],
        speed=speed[indices],
        depth=depth,
        centre=patch.values.slowness[indices] / patch.probe.job.eps + envelope_band.mean(1),
        direction=direction,
        offset=radius[:, None] * direction * np.ptp(envelope_band, axis=1) / 2,
    )


def spread_directions(count: int, dim: int) -> Float[np.ndarray, "count n"]:
    """Return quasi-random normal vectors, which point evenly in all directions."""
    # They are the last n of 2n coordinates, so that they are not in step with positions that were
    # spread by the same sequence.
    return scipy.special.ndtri(spread(count, 2 * dim)[:, dim:])


def _is_rough(data_band: Float[np.ndarray, "n 2"], ray_band: Float[np.ndarray, "n 2"]) -> np.bool_:
    """Return whether the data has wavenumbers far beyond those of its rays, as at a kink."""
    excess = np.abs(data_band - np.clip(data_band, ray_band[:, :1], ray_band[:, 1:])).max(1)
    return np.any(excess > _ROUGH_FRACTION * np.ptp(ray_band, axis=1))


def _low_cutoff(
    patch: Patch, rays: _RimRays, spectra: tuple[Spectrum, ...], is_rough: np.bool_, tol: float
) -> float:
    """Return the highest candidate w for which erf(ω/w) removes a negligible part of the data.

    Either the spectra or the rays may show that, but the rays do not describe rough data.
    """
    # Inner shells count too: they are farther from ω = 0 than the rim, but have far more energy.
    shells = np.linspace(0, 1, _SHELLS)[:, None]
    frequency = rays.speed * np.linalg.norm(rays.centre + shells[..., None] * rays.offset, axis=-1)
    exponent = 2 * rays.depth + 2 * shells**2 * (1 - rays.depth)
    energy_density = patch.probe.amplitude_floor**exponent

    candidates = patch.frequency * _CUTOFF_CANDIDATES
    safe_on_rays = np.array(
        [
            np.max(energy_density * scipy.special.erfc(frequency / w)) < tol / _RAY_LOSS_DIVISOR
            for w in candidates
        ]
    )
    safe_on_spectra = np.array(
        [
            _removed_fraction(spectra, w / rays.speed.min()) < tol / _SPECTRUM_LOSS_DIVISOR
            for w in candidates
        ]
    )
    is_safe = safe_on_spectra | (safe_on_rays & ~is_rough)
    return candidates[is_safe].max(initial=candidates[-1])


def _removed_fraction(spectra: tuple[Spectrum, ...], cutoff: float) -> float:
    """Return a bound on the fraction of the energy that the factor erf(|k|/cutoff) removes."""
    # |k| is at least each of its components, so every axis gives a bound. And 1 − erf² ≤ 2·erfc.
    return min(
        2 * axis.fractions @ scipy.special.erfc(np.abs(axis.wavenumbers) / cutoff)
        for axis in spectra
    )


def _follow(
    patch: Patch,
    rays: _RimRays,
    wave_vectors: Float[np.ndarray, "rays n"],
    *,
    is_strong: Bool[np.ndarray, " rays"],
    steps: int,
    data_band: Float[np.ndarray, "n 2"],
    low_cutoff: float,
) -> tuple[Span, Float[np.ndarray, "points n"]]:
    """Trace rays in each direction of the wave, and return their span and the points they visit.

    Args:
        patch: The wave's data, whose box the span includes.
        rays: Where the rays start.
        wave_vectors: Their initial wave vectors.
        is_strong: The rays for which an invalid speed is an error. The others just stop there.
        steps: The number of steps along each ray.
        data_band: The data's own band, which the span includes.
        low_cutoff: The span's low cutoff.
    """
    job = patch.probe.job
    y = patch.probe.y
    initial_wavenumber = np.maximum(
        np.linalg.norm(wave_vectors, axis=1), _MIN_WAVENUMBER_FRACTION * patch.wavenumber
    )
    spans = []
    visited = []
    # The sign is +1 for the part of the wave that moves along ∇phase, and −1 against it.
    for sign in patch.probe.wave._signs:
        initial_heading = sign * wave_vectors / initial_wavenumber[:, None]
        position, heading, speed = paths_on_host(
            job.problem, steps, job.last_time, y, rays.start, initial_heading
        )
        is_valid = np.isfinite(speed) & (speed > 0)
        is_error = ~is_valid & is_strong & np.isfinite(position).all(-1)
        if is_error.any():
            raise PlanError.at(Failure.SPEED, y, position[is_error][0])
        # A ray counts only up to its first invalid step.
        is_valid = np.logical_and.accumulate(is_valid & np.isfinite(position + heading).all(-1))
        # The frequency c·|k| is constant along a ray.
        frequency = np.broadcast_to(sign * initial_wavenumber * rays.speed, speed.shape)
        wavenumber = frequency[is_valid] / speed[is_valid]
        spans.append(
            Span(
                box=bounding_box(np.concatenate([position[is_valid], patch.box.T])),
                band=bounding_box(
                    np.concatenate([wavenumber[:, None] * heading[is_valid], data_band.T])
                ),
                speeds=bounding_box(speed[is_valid]),
                pulse_width=np.ptp(patch.box, axis=1).min(),
                low_cutoff=low_cutoff,
            )
        )
        visited.append(position[is_valid])
    return union(spans), np.concatenate(visited)


def _ray_steps(medium_wavenumber: float, distance: float) -> int:
    """Return enough steps for each to cross about a radian of the medium's finest structure."""
    radians_per_step = max(medium_wavenumber * distance / _MIN_RAY_STEPS, 1)
    # Each count of steps compiles a program, so the counts go up in powers of 4.
    refinements = np.clip(np.ceil(np.log2(radians_per_step) / 2), 0, _MAX_STEP_REFINEMENTS)
    return _MIN_RAY_STEPS * 4 ** int(refinements)


def _with_room_for_tails(span: Span, patch: Patch, zero_fraction: float, tol: float) -> Span:
    """Return the span with a box that is large enough for the tails of a one-way wave.

    The one-way evolution is not local: content at frequency zero grows tails like ct/|x|^(n+1).
    Their periodic images add about a constant to u, which only a larger box makes small.

    Args:
        span: The span that the rays give.
        patch: The wave's data.
        zero_fraction: Its content at frequency zero, from `zero_frequency_fraction`.
        tol: The error that the tails may cause.
    """
    job = patch.probe.job
    dim = len(span.box)
    volume = patch.energy / patch.peak**2
    # Relative to the peak, the tail at the distance x is this over |x|^(n+1).
    tail = _TAIL_FACTOR * zero_fraction * volume * span.speeds[1] * job.last_time
    if job.points is None:
        # A constant enters Q through twice its product with the mean of u in the window.
        mean_field = zero_fraction + 1 / (1 + patch.wavenumber * volume ** (1 / dim))
        weight = 2 * mean_field
    else:
        weight = _FIELD_TAIL_WEIGHT
    length = (tail * weight / tol) ** (1 / (dim + 1))
    padding = np.maximum(length - np.ptp(span.box, axis=1), 0) / 2
    low_cutoff = span.low_cutoff
    if length:
        low_cutoff = min(low_cutoff, _TAIL_CUTOFF_RADIANS * span.speeds[0] / length)
    return span._replace(box=span.box + np.outer(padding, [-1, 1]), low_cutoff=low_cutoff)


def medium_band(
    job: Job,
    y: Vector,
    *,
    amplitude_floor: float,
    wavenumber: float,
    box: Bounds,
    visited: Float[np.ndarray, "points n"],
    tol: float,
) -> Vector:
    """Return the largest change of wavenumber along each axis that the medium gives to a wave.

    In the Born approximation, the scattered amplitude is the wave's wavenumber times the Fourier
    transform of log c. That transform is measured on a few lines along each axis.

    Args:
        job: What is asked of the problem.
        y: The uncertain inputs.
        amplitude_floor: Scattered waves below this relative amplitude are ignored.
        wavenumber: The wave's typical wavenumber.
        box: The region that the wave reaches.
        visited: Points on its rays, through which the lines pass.
        tol: The tolerance by which a jump in the speed is detected, and refused.
    """
    anchors = visited[(spread(_MEDIUM_LINES, 1)[:, 0] * len(visited)).astype(int)]
    band = np.zeros(len(box))
    for axis, (low, high) in enumerate(box):
        length = (high - low) / 2
        needed = max(_MEDIUM_SAMPLES_PER_RADIAN * wavenumber * length, 1)
        power_of_two = 2 ** np.ceil(np.log2(needed))
        count = int(np.clip(power_of_two, _MIN_MEDIUM_SAMPLES, _MAX_MEDIUM_SAMPLES))
        # Each line is centred on its anchor, except that at most a quarter of it leaves the box.
        starts = np.clip(anchors[:, axis] - length / 2, low - length / 4, high - 3 * length / 4)
        x = np.repeat(anchors[:, None], count, 1)
        x[..., axis] = starts[:, None] + length * np.arange(count) / count
        speed = sample_data(job.problem, 0, y, x).speed

        is_valid_line = np.all(np.isfinite(speed) & (speed > 0), 1)
        log_speed = np.log(speed[is_valid_line])
        windowed = (log_speed - log_speed.mean(1, keepdims=True)) * np.kaiser(count, _KAISER_BETA)
        transform = np.abs(np.fft.rfft(windowed)).max(0, initial=0) / count
        upper_half = transform[count // 4 :]
        if np.sum(upper_half**2) > _JUMP_FACTOR * tol:
            raise PlanError(
                f"The speed seems to jump along axis {axis}, at y = {y.tolist()}. FullWave needs a "
                "smooth medium: spread the jump over a fraction of a wavelength, or raise `tol`."
            )

        changes = 2 * np.pi * np.arange(len(transform)) / length
        # Past a change of twice the wavenumber, the scattered waves are evanescent and weaker.
        evanescence = np.maximum(changes / (2 * wavenumber), 1) ** 2
        amplitude = wavenumber * length * transform / evanescence
        noise = _NOISE_EPSILONS * np.finfo(y.dtype).eps
        max_change = changes[(amplitude > amplitude_floor) & (transform > noise)].max(initial=0)
        band[axis] = max(max_change - 2 * _KAISER_BETA / length, 0)
    return band
