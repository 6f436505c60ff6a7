"""The warnings that apply to the beams of a source.

Pilot rays are a coarse fan at each pilot, a sample value of y from which array sizes are planned.
"""

import numpy as np
from jaxtyping import Bool

from ...model.job import Job
from ...model.wavelets import Recording
from ...runtime.checks import real_dtype, warn
from ..sources.domain import Domain
from ..sources.pilots import PilotPaths
from ..sources.regimes import regime_of
from ..sources.survey import PilotSamples
from .roughness import Roughness, judge_roughness, roughness_along

# Water of fewer wavelengths holds only a few modes, which rays place badly.
_MIN_DEPTH_IN_WAVELENGTHS = 5
# The medium's roughness is measured along this many rays of a source. A rough mean is enough.
_ROUGHNESS_RAYS = 16
# It is measured for this many sources, so that its cost does not grow with their number.
_ROUGHNESS_SOURCES = 2
# The fraction of a wavelet's energy that may lie at frequencies too low for beams.
_MAX_LOW_FREQUENCY_FRACTION = 0.01
# Those include all below this fraction of its mean frequency, which its lattice does not support.
_MIN_RELATIVE_FREQUENCY = 1 / 16
# An error of this many radians in each step leaves u some percent off.
_MAX_ROUNDING_RADIANS = 0.05


def check_sources(
    job: Job, domain: Domain, samples: list[PilotSamples], near: list, omega: float
) -> None:
    """Warn if the water is too shallow, a window holds a source, or the medium is too rough.

    Args:
        job: The windows and the frequencies.
        domain: The region that the rays cross.
        samples: The pilot rays of each source, at even times.
        near: For each source, which of those points contribute to the result.
        omega: A typical angular frequency.
    """
    lowest_omega = job.omegas.min() if job.frequencies else omega
    wavelength = 2 * np.pi * domain.speed / lowest_omega
    if domain.water and domain.water.depth < _MIN_DEPTH_IN_WAVELENGTHS * wavelength:
        warn(
            f"The water is only {domain.water.depth / wavelength:.2g} wavelengths deep, too few "
            "for beams. Use `Parabolic()`, or in a range-independent sea, `FullWave()`."
        )
    for k, window in enumerate(job.windows):
        if (window._values(np.moveaxis(domain.positions, 1, -1)) != 0).any():
            warn(
                f"Window {k} holds a source, where u is infinite, so its Q may be some percent "
                "off. Move the window, or give it a hole."
            )
    measurements = []
    for source_samples, contributes in list(zip(samples, near, strict=True))[:_ROUGHNESS_SOURCES]:
        roughness = _roughness_of_source(job, domain, source_samples, contributes, omega=omega)
        if roughness is not None:
            measurements.append(roughness)
    if measurements:
        judge_roughness(measurements, regime_of(job.problem).max_phase_error)


def _roughness_of_source(
    job: Job,
    domain: Domain,
    samples: PilotSamples,
    contributes: Bool[np.ndarray, "times rays"],
    *,
    omega: float,
) -> Roughness | None:
    """Return the roughness along a source's rays at the first pilot, or None if none contribute."""
    all_paths = samples.paths[0]
    # Each chosen ray stands for an equal part of the energy that contributes.
    # `height` is the relative amplitude with which each ray leaves the source.
    energy = (contributes * (all_paths.strength * samples.height) ** 2).max(0)
    cumulative = np.cumsum(energy)
    if not cumulative[-1]:
        return None
    quantiles = cumulative[-1] * (np.arange(_ROUGHNESS_RAYS) + 0.5) / _ROUGHNESS_RAYS
    chosen = np.searchsorted(cumulative, quantiles)
    paths = PilotPaths(*(array[..., chosen] for array in all_paths))
    # A ray counts up to the last time at which it contributes.
    contributes_later = np.logical_or.accumulate(contributes[::-1, chosen])[::-1]
    is_counted = contributes_later & (paths.strength > 0)
    positions, headings = paths.rows(job.problem.dim)[:2]
    return roughness_along(
        job.problem,
        domain.ys[0],
        positions=np.moveaxis(positions, 0, -1),
        headings=np.moveaxis(headings, 0, -1),
        time_step=samples.time_step * is_counted[..., None],
        omega=omega,
        width=0,
    )


def warn_of_rounding(step_error: float) -> None:
    """Warn if float32 cannot resolve the phase across the domain.

    `step_error` is in radians, and is no less than the rounding of that phase.
    """
    if step_error > _MAX_ROUNDING_RADIANS and real_dtype() == np.float32:
        warn(
            f"float32 rounds the phase of so long a way by {step_error:.2g} radians, which spoils "
            'the interference. Turn on float64 first: `jax.config.update("jax_enable_x64", True)`.'
        )


def warn_of_low_frequencies(
    recording: Recording, domain: Domain, receivers: np.ndarray, plateau: float
) -> None:
    """Warn if much of the wavelet's energy is at too low a frequency for beams.

    Beams need a wavelength that is shorter than the distance to the receivers, and than the
    medium's own scale.

    Args:
        recording: The wavelet and its band of frequencies.
        domain: The region that the rays cross.
        receivers: The receivers' positions.
        plateau: The travel time after which the medium stops the beams from widening.
    """
    frequencies, amplitudes = recording.band()
    energy_fractions = amplitudes**2 / np.sum(amplitudes**2)
    max_distance = np.linalg.norm(receivers[..., None] - domain.positions[0], axis=1).max()
    min_frequency = max(
        domain.speed / max_distance,
        1 / (2 * np.pi * plateau),
        _MIN_RELATIVE_FREQUENCY * frequencies @ energy_fractions,
    )
    low_fraction = energy_fractions[frequencies < min_frequency].sum()
    if low_fraction > _MAX_LOW_FREQUENCY_FRACTION:
        warn(
            f"{low_fraction:.0%} of the wavelet's energy is at too low a frequency for beams, "
            f"below {min_frequency:.3g}. Filter it out, or use a wavelet of zero mean such as "
            "`Ricker`, with a higher frequency."
        )
