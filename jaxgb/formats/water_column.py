"""The speed and the attenuation in the water of an `.env` file, interpolated as Bellhop does."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

from ..model.casts import casts, polyline
from ..model.problem import PointFunction
from ..model.profile import CORNER, RoundedCubic, cubic_table
from . import absorption, companions
from .contents import EnvFile, Water

Vector = Float[np.ndarray, " rows"]

# PCHIP has jumps only in its curvature. Rounding them over this fraction of an interval moves the
# speed by a thousandth of its change there.
_PCHIP_ROUNDING = 0.06
# A row that is added beyond a spline's end lies this fraction of an interval away, at most.
_SPLINE_EXTENSION = 0.5


def water_speed(env: EnvFile, span: Float[np.ndarray, "2"]) -> PointFunction:
    """c(x, y), which goes on smoothly past the ends of the `span` of depths that the water has."""
    depths, speeds, *_ = env.water.columns
    kind = env.water.interpolation
    span = np.array([min(span[0], depths[0]), max(span[1], depths[-1])])
    if kind == "A":
        return _munk
    if kind == "Q":
        ranges, table = companions.read_speeds(env.path, len(depths))
        return casts(ranges, *_extended(depths, table, span), span)
    if not np.ptp(speeds):
        return lambda x, y: speeds[0]
    if kind == "N":
        squared_slowness = polyline(*_extended(depths, speeds**-2, span), span)
        return lambda x, y: jax.lax.rsqrt(squared_slowness(x[1]))
    if kind == "S":
        profile = _spline(depths, speeds)
    elif kind == "P":
        profile = _pchip(depths, speeds)
    else:
        profile = polyline(*_extended(depths, speeds, span), span)
    return lambda x, y: profile(x[1])


def _munk(x: Float[Array, "2"], y: Any) -> Float[Array, ""]:
    """Munk's canonical profile, with its axis at 1,300 m."""
    scaled = 2 * (x[1] - 1300) / 1300
    return 1500 * (1 + 0.00737 * (scaled - 1 + jnp.exp(-scaled)))


def _extended(depths: Vector, values: np.ndarray, span: np.ndarray) -> tuple[Vector, np.ndarray]:
    """With a row more past each end of the `span`, on the line of the last two."""
    steps = np.diff(depths)[[0, -1]]
    ends = span + steps * [-1, 1]
    slopes = np.diff(values, axis=0)[[0, -1]].T / steps
    beyond = values[[0, -1]].T + slopes * (ends - depths[[0, -1]])
    beyond = np.clip(beyond, values.min() / 2, 2 * values.max()).T
    return np.r_[ends[0], depths, ends[1]], np.concatenate([beyond[:1], values, beyond[1:]])


def _continued(depths: Vector, curve: Callable, rounding: float, is_spline: bool) -> RoundedCubic:
    """A scipy piecewise cubic, with one more row on each of its two outer pieces."""
    least = curve(depths).min() / 2
    steps = _SPLINE_EXTENSION * np.diff(depths)[[0, -1]] * [-1, 1]
    while (too_slow := curve(depths[[0, -1]] + steps) < least).any():
        steps = np.where(too_slow, steps / 2, steps)
    z = np.r_[depths[0] + steps[0], depths, depths[-1] + steps[1]]
    slopes = np.stack([curve(z[:-1], 1), curve(z[1:], 1)])
    table = cubic_table(z, curve(z), slopes, rounding * np.diff(z), is_spline=is_spline)
    return RoundedCubic(z, table)


def _spline(depths: Vector, speeds: Vector) -> RoundedCubic:
    """The cubic spline with the not-a-knot condition at both ends."""
    return _continued(depths, CubicSpline(depths, speeds), CORNER, is_spline=True)


def _pchip(depths: Vector, speeds: Vector) -> RoundedCubic:
    """Bellhop's monotone cubic: a clamped spline whose slopes are limited as Hyman's filter does.

    The spline's end slopes are those of SciPy's PCHIP, from three points.
    """
    ends = PchipInterpolator(depths, speeds)(depths[[0, -1]], 1)
    clamped: Any = (1, ends[0]), (1, ends[1])
    slopes = CubicSpline(depths, speeds, bc_type=clamped)(depths, 1)
    secants = np.diff(speeds) / np.diff(depths)
    above, below = secants[:-1], secants[1:]
    # A cubic is monotone if the slopes at its ends are between 0 and three times its secant.
    sign = np.where(above * below > 0, np.sign(above), 0)
    steepest = 3 * np.minimum(abs(above), abs(below))
    slopes[1:-1] = sign * np.clip(sign * slopes[1:-1], 0, steepest)
    curve = CubicHermiteSpline(depths, speeds, slopes)
    return _continued(depths, curve, _PCHIP_ROUNDING, is_spline=False)


def water_attenuation(water: Water, speed: PointFunction) -> Any:
    """In dB per wavelength: a number, or a function of (x, y, frequency)."""
    depths, losses, unit = water.columns.depth, water.columns.loss, water.unit
    if water.interpolation == "A":
        return 0.0
    is_uniform = not losses.any() or unit in "WQL" and not np.ptp(losses)
    if water.absorption == " " and is_uniform:
        return float(absorption.per_wavelength(losses[0], unit, 1.0, 1.0))
    if unit == "Q":
        # It is the loss that is linear between the rows, and not its inverse.
        unit, losses = "W", absorption.per_wavelength(losses, "Q", 1.0, 1.0)
    tabulated = _between_rows(depths, losses)
    # Bellhop looks for fish at the rows alone.
    fish = [_between_rows(depths, 1.0 * layer.covers(depths)) for layer in water.fish]

    def attenuation(x: Array, y: Array, frequency: Array) -> Array:
        c = speed(x, y)
        loss = absorption.per_wavelength(tabulated(x[1]), unit, c, frequency, water.power_law)
        return loss + volume_absorption(water, c, frequency, [each(x[1]) for each in fish])

    return attenuation


def _between_rows(depths: Vector, values: Vector) -> Callable[[Array], Any]:
    """For values that are not negative."""
    if not np.ptp(values):
        return lambda z: values[0]
    curve = polyline(depths, values, depths[[0, -1]])
    return lambda z: jnp.maximum(curve(z), 0)


def volume_absorption(water: Water, speed: Any, frequency: Any, fish: list) -> Any:
    """What the file's law adds, in dB per wavelength. `fish` is the weight of each layer."""
    if water.absorption == "T":
        per_kilometre = absorption.thorp(frequency / 1000)
    elif water.absorption == "F":
        per_kilometre = absorption.francois_garrison(frequency / 1000, *water.chemistry)
    else:
        layers = zip(fish, water.fish, strict=True)
        per_kilometre = sum(weight * layer.loss(frequency) for weight, layer in layers)
    return per_kilometre / 1000 * speed / frequency
