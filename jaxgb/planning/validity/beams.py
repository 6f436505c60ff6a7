"""All the warnings that apply to a sum of beams."""

import jax
import numpy as np

from ...beams.superposition import BeamTransport
from ...model.job import Job
from ...runtime.checks import warn
from ...summation.regions import Regions
from ..nodes import window_bandwidth
from ..pilot_beams import Measured
from ..survey import Extent
from .cuts import warn_of_cuts
from .roughness import warn_if_rough

# A smooth window is all but zero outside this share of its box: a bump is under 8% of its peak.
_INNER_SHARE = 0.85
# A ray arrives if its log height in a region is above this: 5% of the usual |u|.
ARRIVING = -3
# A beam wider than this many scales of the amplitude blurs away over a third of its peak.
_WIDEST = 1.25


def check_beams(job: Job, transport: BeamTransport, measured: Measured) -> None:
    (rays, pilots, regions, levels), tol = measured, transport.launch.tol
    if not isinstance(job.points, jax.Array):
        smooth = [window_bandwidth(window, tol) is not None for window in job.windows] or [False]
        half = regions.half * np.where(smooth, _INNER_SHARE, 1)
        inner = [Regions(regions.center, half, regions.level).levels(p.envelopes) for p in pilots]
        warn_of_cuts(rays, np.exp(np.max(inner, (0, 1, 2))), tol)
    warn_if_rough(job, rays, levels.max((1, 2)) > ARRIVING, float(transport.width))


def check_width(width: float, eps: float, extents: list[Extent]) -> None:
    """A beam must be narrow against the amplitude, which it blurs, yet hold some oscillations."""
    variation = max(extent.variation.max() for extent in extents)
    wavenumber = max(extent.slowness for extent in extents) / eps
    if not variation * wavenumber > 0:
        return
    cure = (
        f"Try `Beams(width={0.5 / np.sqrt(variation * wavenumber):.2g})`, or `FrozenBeams()`, "
        "which picks its own. The default width √ε suits dimensionless problems only."
    )
    if width * variation > _WIDEST:
        warn(
            f"The beams' width {width:.3g} is not small against the amplitude's scale "
            f"{1 / variation:.3g}, so they blur the wave. {cure}"
        )
    elif width * wavenumber < 1:
        warn(
            f"The beams' width {width:.3g} is small against the wavelength "
            f"{2 * np.pi / wavenumber:.3g}, so they spread at once. {cure}"
        )
