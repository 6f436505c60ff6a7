"""The warnings that apply to the beams of a source."""

import numpy as np

from ...model.job import Job
from ...model.wavelets import Recording
from ...runtime.checks import real_dtype, warn
from ..sources.domain import Domain
from ..sources.pilots import PilotPaths
from ..sources.regimes import regime_of
from ..sources.survey import PilotSamples
from .roughness import judge_roughness, roughness_along

# Water of fewer wavelengths holds only a few modes, which rays place badly.
_LEAST_WAVELENGTHS = 5
# Rays, and sources, along which the medium's roughness is weighed.
_RAYS, _SOURCES = 16, 2
# The share of a wavelet's energy that may lie at frequencies too low for beams. Those include all
# below this share of its mean frequency, which its lattice does not serve.
_MOST_LOW, _LOW_SHARE = 0.01, 1 / 16
# An error of this many radians in each step leaves u some percent off.
_MOST_ROUNDING = 0.05


def check_sources(
    job: Job, domain: Domain, samples: list[PilotSamples], near: list, omega: float
) -> None:
    """`near` says which points of the pilots' rays are heard, for each source."""
    wavelength = 2 * np.pi * domain.speed / (job.omegas.min() if job.frequencies else omega)
    if domain.water and domain.water.depth < _LEAST_WAVELENGTHS * wavelength:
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
    found, n = [], job.problem.dim
    for each, own in list(zip(samples, near, strict=True))[:_SOURCES]:
        weight = np.cumsum((own * (each.paths[0].strength * each.height) ** 2).max(0))
        if not weight[-1]:
            continue
        chosen = np.searchsorted(weight, weight[-1] * (np.arange(_RAYS) + 0.5) / _RAYS)
        paths = PilotPaths(*(part[..., chosen] for part in each.paths[0]))
        lasts = np.logical_or.accumulate(own[::-1, chosen])[::-1] & (paths.strength > 0)
        step = each.time_step * lasts[..., None]
        q, e = (np.moveaxis(part, 0, -1) for part in paths.rows(n)[:2])
        found.append(roughness_along(job.problem, domain.ys[0], q, e, step, omega, 0))
    if found:
        judge_roughness(found, regime_of(job.problem).max_phase_error)


def warn_of_rounding(step_error: float) -> None:
    """`step_error` is in radians, and no less than the rounding of the domain's phase."""
    if step_error > _MOST_ROUNDING and real_dtype() == np.float32:
        warn(
            f"float32 rounds the phase of so long a way by {step_error:.2g} radians, which spoils "
            'the interference. Turn on float64 first: `jax.config.update("jax_enable_x64", True)`.'
        )


def warn_of_low_frequencies(
    recording: Recording, domain: Domain, receivers: np.ndarray, plateau: float
) -> None:
    """Beams need a wavelength that is shorter than the way, and than the medium's own scale."""
    frequencies, sizes = recording.band()
    energy, way = sizes**2 / np.sum(sizes**2), receivers[..., None] - domain.positions[0]
    lowest = max(domain.speed / np.linalg.norm(way, axis=1).max(), 1 / (2 * np.pi * plateau))
    lowest = max(lowest, _LOW_SHARE * frequencies @ energy)
    if (low := energy[frequencies < lowest].sum()) > _MOST_LOW:
        warn(
            f"{low:.0%} of the wavelet's energy is at too low a frequency for beams, below "
            f"{lowest:.3g}. Filter it out, or use a wavelet of zero mean such as `Ricker`, with a "
            "higher frequency."
        )
