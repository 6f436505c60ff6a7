"""Warnings where the one-way model fails, whatever `tol` is."""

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

# A slope over this angle turns a level wave by more than 40° in one bounce.
_STEEP_SLOPE = np.radians(20)
# Such slopes matter if they rise by so many radians in all.
_STEEP_RISE = 1.0
# A map may have this fraction of its points beside the source, as one that starts there has.
_MAX_NEAR_IN_MAP = 0.1
# The fraction of a window's weight, or of the energy at the last range, that may be too steep.
_MAX_STEEP_WEIGHT = 0.01
_MAX_STEEP_ENERGY = 0.05


def warn_of_slopes(survey: Survey, wavenumber: float) -> None:
    is_steep = survey.slopes > np.tan(_STEEP_SLOPE)
    if wavenumber * (survey.slopes * np.diff(survey.ranges))[is_steep].sum() > _STEEP_RISE:
        warn(
            f"A boundary has a steep slope, of {np.degrees(np.arctan(survey.slopes.max())):.0f}° "
            f"at the range {survey.ranges[survey.slopes.argmax()]:.4g}. `Parabolic()` has no "
            f"backscatter, and is accurate only on slopes under {np.degrees(_STEEP_SLOPE):.0f}°. "
            "Compare it with `FrozenBeams()`, whose rays can turn back."
        )


def warn_of_steep_points(job: Job, domain: Domain, targets: Targets, wavenumber: float) -> None:
    readout = targets.readout
    x = np.asarray(tile_coordinates(readout.tiles))
    weights = abs(readout.weights) if isinstance(readout, Integrals) else np.ones(x.shape[1:])
    allowed = _MAX_STEEP_WEIGHT if job.windows else _MAX_NEAR_IN_MAP * job.is_map
    for source, place in enumerate(domain.positions[0].T):
        offsets = wavenumber * (x - np.expand_dims(place, tuple(range(1, x.ndim))))
        # A transducer does not listen to itself.
        is_steep = (marched_fraction(*offsets) < 1) & (offsets.any(0) | (not job.transducers))
        steep, whole = (
            np.bincount(readout.regions, each.reshape(len(each), -1).sum(1))
            for each in (weights * is_steep, weights)
        )
        if (steep > allowed * whole).any():
            point = x[:, is_steep & (weights > 0)][:, 0].round(6).tolist()
            return warn(
                f"Some receivers, such as that at x = {point}, are at a steep angle from source "
                f"{source} (over {np.degrees(STEEP_ANGLES[0]):.0f}°), or within a wavelength of "
                "its range. `Parabolic()` gives only the direct wave and its first reflections "
                "there. Use `FullWave()` or `FrozenBeams()` for them."
            )


def warn_of_steep_waves(spectrum: Spectrum, survey: Survey) -> None:
    """Between two perfect reflectors, waves of every angle go on for ever."""
    is_closed = all(each is not None and each.sign.any() for each in survey.materials)
    if is_closed and (fraction := spectrum.steep_fraction) > _MAX_STEEP_ENERGY:
        warn(
            f"Both boundaries reflect perfectly, so about {fraction:.0%} of the energy goes at "
            f"steep angles, over {np.degrees(MAX_APERTURE):.0f}°, which `Parabolic()` leaves out. "
            "Give the seabed a `HalfSpace` or the source a `pattern`, or in a range-independent "
            "sea, use `FullWave()`."
        )


def warn_of_phase_rounding(phase: float) -> None:
    """`phase` is that of the longest march, in radians."""
    warn_of_rounding(float(phase * np.finfo(real_dtype()).eps))
