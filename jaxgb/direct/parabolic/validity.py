"""Warn where the parabolic equation is inaccurate, however small `tol` is."""

import numpy as np

from ...model.job import Job
from ...planning.sources.domain import Domain
from ...planning.validity.sources import warn_of_rounding
from ...runtime.checks import real_dtype, warn
from ...summation.readouts.integrals import Integrals
from ...summation.tiles import tile_coordinates
from ..targets import Targets
from .angles import MAX_APERTURE, Spectrum
from .near_field import STEEP_ANGLES, marched_fraction
from .survey import Survey

# A slope over this angle turns a horizontal wave by more than 40° in one bounce.
_STEEP_SLOPE = np.radians(20)
# Such slopes matter if they rise by more than this many radians in all. A wave hardly sees less.
_MAX_STEEP_RISE = 1.0
# A map may have this fraction of its points beside the source, as one that starts there has.
_MAX_NEAR_FRACTION_OF_MAP = 0.1
# A window may have this fraction of its weight there, so that its faint tail gives no warning.
_MAX_NEAR_FRACTION_OF_WINDOW = 0.01
# This fraction of the energy at the last range may be too steep for the march, which drops it.
_MAX_STEEP_ENERGY = 0.05


def warn_of_slopes(survey: Survey, wavenumber: float) -> None:
    """Warn if a boundary is steep enough to send waves back towards the source."""
    is_steep = survey.slopes > np.tan(_STEEP_SLOPE)
    rises = survey.slopes * np.diff(survey.ranges)
    if wavenumber * rises[is_steep].sum() > _MAX_STEEP_RISE:
        warn(
            f"A boundary has a steep slope, of {np.degrees(np.arctan(survey.slopes.max())):.0f}° "
            f"at the range {survey.ranges[survey.slopes.argmax()]:.4g}. `Parabolic()` has no "
            f"backscatter, and is accurate only on slopes under {np.degrees(_STEEP_SLOPE):.0f}°. "
            "Compare it with `FrozenBeams()`, whose rays can turn back."
        )


def warn_of_steep_points(job: Job, domain: Domain, targets: Targets, wavenumber: float) -> None:
    """Warn, once, if too many of the points lie where `near_field` replaces the march."""
    readout = targets.readout
    x = np.asarray(tile_coordinates(readout.tiles))
    weights = abs(readout.weights) if isinstance(readout, Integrals) else np.ones(x.shape[1:])
    if job.windows:
        max_fraction = _MAX_NEAR_FRACTION_OF_WINDOW
    elif job.is_map:
        max_fraction = _MAX_NEAR_FRACTION_OF_MAP
    else:
        max_fraction = 0.0

    def sum_by_region(values: np.ndarray) -> np.ndarray:
        by_tile = values.reshape(len(values), -1).sum(1)
        return np.bincount(readout.regions, by_tile)

    for source, position in enumerate(domain.positions[0].T):
        offsets = wavenumber * (x - np.expand_dims(position, tuple(range(1, x.ndim))))
        is_steep = marched_fraction(offsets[0], offsets[1]) < 1
        if job.transducers:
            # A transducer has no receiver for its own wave.
            is_steep &= offsets.any(0)
        if (sum_by_region(weights * is_steep) > max_fraction * sum_by_region(weights)).any():
            point = x[:, is_steep & (weights > 0)][:, 0].round(6).tolist()
            warn(
                f"Some receivers, such as that at x = {point}, are at a steep angle from source "
                f"{source} (over {np.degrees(STEEP_ANGLES[0]):.0f}°), or within a wavelength of "
                "its range. `Parabolic()` gives only the direct wave and its first reflections "
                "there. Use `FullWave()` or `FrozenBeams()` for them."
            )
            return


def warn_of_steep_waves(spectrum: Spectrum, survey: Survey) -> None:
    """Warn if two perfect reflectors keep waves that are too steep for the march."""
    is_closed = all(segments is not None and segments.sign.any() for segments in survey.materials)
    fraction = spectrum.steep_fraction
    if is_closed and fraction > _MAX_STEEP_ENERGY:
        warn(
            f"Both boundaries reflect perfectly, so about {fraction:.0%} of the energy goes at "
            f"steep angles, over {np.degrees(MAX_APERTURE):.0f}°, which `Parabolic()` leaves out. "
            "Give the seabed a `HalfSpace` or the source a `pattern`, or in a range-independent "
            "sea, use `FullWave()`."
        )


def warn_of_phase_rounding(phase: float) -> None:
    """Warn if the precision is too low for the `phase` of the longest march, in radians."""
    warn_of_rounding(float(phase * np.finfo(real_dtype()).eps))
