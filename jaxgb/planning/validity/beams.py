"""The warnings that apply to a sum of beams from initial data.

The pilots are the sample values of y from which array sizes are planned.
"""

import jax
import numpy as np
from jaxtyping import Float

from ...beams.superposition import BeamTransport
from ...model.job import Job
from ...runtime.checks import warn
from ...summation.regions import Regions
from ..nodes import window_bandwidth
from ..pilot_beams import PilotMeasurements
from ..survey import Extent
from .cuts import warn_of_cuts
from .roughness import warn_if_rough

# A ray arrives if its level, the log of its height (amplitude), in a region is above this: 5% of
# the typical |u|.
ARRIVING_LEVEL = -3
# A smooth window is all but zero outside this fraction of its box: a bump is under 8% of its peak.
_INNER_FRACTION = 0.85
# A beam wider than this many scales of the amplitude blurs away over a third of its peak.
_MAX_WIDTH_IN_SCALES = 1.25
# The suggested width is this fraction of √(scale/k), the geometric mean of the two limits on it.
_SUGGESTED_WIDTH_FRACTION = 0.5


def check_beams(job: Job, transport: BeamTransport, measured: PilotMeasurements) -> None:
    """Warn if a cut in the data reaches the result, or the medium is too rough for the beams."""
    tol = transport.launch.tol
    # Traced points may be anywhere, so it is not known what reaches them.
    if not isinstance(job.points, jax.Array):
        warn_of_cuts(measured.rays, _heights_in_regions(job, measured, tol), tol)
    # The levels have the axes (pilots, regions, times, rays).
    arriving = measured.levels.max((1, 2)) > ARRIVING_LEVEL
    warn_if_rough(job, measured.rays, arriving, width=float(transport.width))


def _heights_in_regions(
    job: Job, measured: PilotMeasurements, tol: float
) -> Float[np.ndarray, " rays"]:
    """Return each pilot beam's largest relative height in the part of a region that counts."""
    regions = measured.regions
    is_smooth = [window_bandwidth(window, tol) is not None for window in job.windows] or [False]
    inner_half = regions.half * np.where(is_smooth, _INNER_FRACTION, 1)
    inner_regions = Regions(regions.center, inner_half, regions.level)
    levels = [inner_regions.levels(pilot.envelopes) for pilot in measured.pilots]
    return np.exp(np.max(levels, (0, 1, 2)))


def check_width(width: float, eps: float, extents: list[Extent]) -> None:
    """Warn unless a beam is narrow against the amplitude, yet wide enough to oscillate."""
    variation = max(extent.variation.max() for extent in extents)
    wavenumber = max(extent.slowness for extent in extents) / eps
    if not variation * wavenumber > 0:
        return
    is_too_wide = width * variation > _MAX_WIDTH_IN_SCALES
    is_too_narrow = width * wavenumber < 1
    if not (is_too_wide or is_too_narrow):
        return
    scale = 1 / variation
    wavelength = 2 * np.pi / wavenumber
    # Data that hardly oscillates has no good width, so none is suggested.
    if wavelength > scale:
        warn(
            f"The wavelength {wavelength:.3g} is longer than the amplitude's scale {scale:.3g}, so "
            "this is not a high-frequency wave, and beams do not model it. `eps` is a small "
            f"number, as in `eps=1/40`, and here it is {eps:.3g}. If the wave is meant to be this "
            "long, use `FullWave()`."
        )
        return
    suggested_width = _SUGGESTED_WIDTH_FRACTION / np.sqrt(variation * wavenumber)
    cure = (
        f"Try `Beams(width={suggested_width:.2g})`, or `FrozenBeams()`, which picks its own. "
        "The default width √ε suits dimensionless problems only."
    )
    if is_too_wide:
        warn(
            f"The beams' width {width:.3g} is not small against the amplitude's scale "
            f"{scale:.3g}, so they blur the wave. {cure}"
        )
    else:
        warn(
            f"The beams' width {width:.3g} is small against the wavelength {wavelength:.3g}, so "
            f"they spread at once. {cure}"
        )
