"""The speed and the attenuation in the water of an `.env` file, interpolated as Bellhop does.

A ray's step may end a little past a boundary, so each profile is continued beyond the water.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..model.casts import casts, polyline
from ..model.problem import PointFunction
from ..model.profile import CORNER_FRACTION, RoundedCubic, cubic_table
from . import absorption, companions
from .contents import EnvFile, Water

Vector = Float[np.ndarray, " rows"]

# PCHIP has jumps only in its curvature. Rounding them over this fraction of an interval moves the
# speed by a thousandth of its change there.
_PCHIP_ROUNDING = 0.06
# A row that is added beyond a spline's end lies at most this fraction of an interval away, since a
# cubic soon diverges.
_SPLINE_EXTENSION = 0.5
# Extrapolated values stay within this factor of the table's extremes, and so stay positive.
_MAX_EXTRAPOLATION_FACTOR = 2


def water_speed(env: EnvFile, span: Float[np.ndarray, "2"]) -> PointFunction:
    """Return c(x, y), which goes on smoothly past the ends of the water's `span` of depths."""
    depths = env.water.columns.depth
    speeds = env.water.columns.speed
    interpolation = env.water.interpolation
    span = np.array([min(span[0], depths[0]), max(span[1], depths[-1])])
    if interpolation == "A":
        return _munk
    if interpolation == "Q":
        ranges, speed_table = companions.read_speeds(env.path, len(depths))
        return casts(ranges, *_extend_linearly(depths, speed_table, span), span)
    if not np.ptp(speeds):
        return lambda x, y: speeds[0]
    if interpolation == "N":
        squared_slowness = polyline(*_extend_linearly(depths, speeds**-2, span), span)
        return lambda x, y: jax.lax.rsqrt(squared_slowness(x[1]))
    if interpolation == "S":
        profile = _spline(depths, speeds)
    elif interpolation == "P":
        profile = _pchip(depths, speeds)
    else:
        profile = polyline(*_extend_linearly(depths, speeds, span), span)
    return lambda x, y: profile(x[1])


def _munk(x: Float[Array, "2"], y: Any) -> Float[Array, ""]:
    """Return Munk's canonical profile, with its axis at 1,300 m."""
    scaled_depth = 2 * (x[1] - 1300) / 1300
    return 1500 * (1 + 0.00737 * (scaled_depth - 1 + jnp.exp(-scaled_depth)))


def _extend_linearly(
    depths: Vector, values: Float[np.ndarray, "rows *ranges"], span: Float[np.ndarray, "2"]
) -> tuple[Vector, np.ndarray]:
    """Add a row beyond each end of the `span`, on the line through the two nearest rows."""
    end_steps = np.diff(depths)[[0, -1]]
    outer_depths = span + end_steps * [-1, 1]
    # The transposes put the two ends on the last axis, where they broadcast with the depths.
    end_slopes = np.diff(values, axis=0)[[0, -1]].T / end_steps
    outer_values = values[[0, -1]].T + end_slopes * (outer_depths - depths[[0, -1]])
    minimum = values.min() / _MAX_EXTRAPOLATION_FACTOR
    maximum = _MAX_EXTRAPOLATION_FACTOR * values.max()
    outer_values = np.clip(outer_values, minimum, maximum).T
    return (
        np.r_[outer_depths[0], depths, outer_depths[1]],
        np.concatenate([outer_values[:1], values, outer_values[1:]]),
    )


def _extend_cubic(
    depths: Vector, curve: Callable, *, rounding: float, is_spline: bool
) -> RoundedCubic:
    """Return a SciPy piecewise cubic as a table, with one more row on each of its outer pieces.

    The joins between its pieces are rounded over the fraction `rounding` of an interval.
    """
    min_speed = curve(depths).min() / _MAX_EXTRAPOLATION_FACTOR
    offsets = _SPLINE_EXTENSION * np.diff(depths)[[0, -1]] * [-1, 1]
    while (is_too_slow := curve(depths[[0, -1]] + offsets) < min_speed).any():
        offsets = np.where(is_too_slow, offsets / 2, offsets)
    knots = np.r_[depths[0] + offsets[0], depths, depths[-1] + offsets[1]]
    slopes = np.stack([curve(knots[:-1], nu=1), curve(knots[1:], nu=1)])
    table = cubic_table(knots, curve(knots), slopes, rounding * np.diff(knots), is_spline=is_spline)
    return RoundedCubic(knots, table)


def _spline(depths: Vector, speeds: Vector) -> RoundedCubic:
    """Return the cubic spline with the not-a-knot condition at both ends."""
    return _extend_cubic(
        depths,
        scipy.interpolate.CubicSpline(depths, speeds),
        rounding=CORNER_FRACTION,
        is_spline=True,
    )


def _pchip(depths: Vector, speeds: Vector) -> RoundedCubic:
    """Return Bellhop's monotone cubic: a clamped spline whose slopes Hyman's filter limits.

    The spline's end slopes are those of SciPy's PCHIP, from three points.
    """
    top_slope, bottom_slope = scipy.interpolate.PchipInterpolator(depths, speeds)(
        depths[[0, -1]], nu=1
    )
    clamped: Any = (1, top_slope), (1, bottom_slope)
    slopes = scipy.interpolate.CubicSpline(depths, speeds, bc_type=clamped)(depths, nu=1)
    secants = np.diff(speeds) / np.diff(depths)
    secant_above = secants[:-1]
    secant_below = secants[1:]
    # A cubic is monotone if the slopes at its ends are between 0 and three times its secant.
    sign = np.where(secant_above * secant_below > 0, np.sign(secant_above), 0)
    max_slope = 3 * np.minimum(abs(secant_above), abs(secant_below))
    slopes[1:-1] = sign * np.clip(sign * slopes[1:-1], 0, max_slope)
    curve = scipy.interpolate.CubicHermiteSpline(depths, speeds, slopes)
    return _extend_cubic(depths, curve, rounding=_PCHIP_ROUNDING, is_spline=False)


def water_attenuation(water: Water, speed: PointFunction) -> Any:
    """Return the attenuation in dB per wavelength: a number, or a function of (x, y, frequency)."""
    if water.interpolation == "A":
        return 0.0
    depths = water.columns.depth
    values = water.columns.attenuation
    unit = water.unit
    # The units "W", "Q" and "L" convert to dB per wavelength without the speed or the frequency.
    is_uniform = not values.any() or (unit in "WQL" and not np.ptp(values))
    if water.absorption == " " and is_uniform:
        return float(absorption.per_wavelength(values[0], unit, speed=1.0, frequency=1.0))
    if unit == "Q":
        # It is the attenuation that is linear between the rows, and not the quality factor.
        values = absorption.per_wavelength(values, "Q", speed=1.0, frequency=1.0)
        unit = "W"
    value_at = _interpolate_rows(depths, values)
    # Bellhop looks for fish only at the rows, and interpolates between them.
    fish_profiles = [
        _interpolate_rows(depths, layer.covers(depths).astype(float)) for layer in water.fish
    ]

    def attenuation(x: Array, y: Array, frequency: Array) -> Array:
        local_speed = speed(x, y)
        tabulated = absorption.per_wavelength(
            value_at(x[1]), unit, local_speed, frequency, power_law=water.power_law
        )
        fish_weights = [profile(x[1]) for profile in fish_profiles]
        return tabulated + volume_absorption(water, local_speed, frequency, fish_weights)

    return attenuation


def _interpolate_rows(depths: Vector, values: Vector) -> Callable[[Array], Any]:
    """Return the linear interpolant of values that are not negative, which is never negative."""
    if not np.ptp(values):
        return lambda depth: values[0]
    curve = polyline(depths, values, depths[[0, -1]])
    return lambda depth: jnp.maximum(curve(depth), 0)


def volume_absorption(water: Water, speed: Any, frequency: Any, fish_weights: list) -> Any:
    """Return what the file's formula for absorption adds, in dB per wavelength.

    `fish_weights` has a number for each of `water.fish`, which is 1 within the layer and 0 outside.
    """
    if water.absorption == "T":
        per_kilometre = absorption.thorp(frequency / 1000)
    elif water.absorption == "F":
        per_kilometre = absorption.francois_garrison(frequency / 1000, *water.chemistry)
    else:
        layers = zip(fish_weights, water.fish, strict=True)
        per_kilometre = sum(weight * layer.attenuation(frequency) for weight, layer in layers)
    return per_kilometre / 1000 * speed / frequency
