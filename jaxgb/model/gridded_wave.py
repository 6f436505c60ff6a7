"""Initial data that is given as arrays on a grid, rather than as an amplitude and a phase.

Users give a `GriddedWave`, and compiled code takes its `GriddedSnapshot`. `check_samples` refuses
an array that is too coarse for the oscillation in it.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Inexact

from ..runtime.checks import concrete, refuse_traced
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .functions import Bounds, checked_snapshot
from .tables import per_axis

# A wave with fewer points to a wavelength than this is poorly resolved. The limit lies above
# Nyquist's 2, because a wave with fewer than 2 has aliased into this band, and looks the same.
_MIN_POINTS_PER_WAVELENGTH = 2.6
# Data is refused if more than this fraction of its energy is poorly resolved.
_MAX_UNRESOLVED_FRACTION = 0.01
# A shorter axis cannot hold one well-sampled wavelength, so it has no spectrum worth checking.
_MIN_AXIS_LENGTH = 4
# The taper rises over this fraction of an axis at each end, and leaves the bulk of the data alone.
_TAPER_FRACTION = 0.125
# The taper's argument stays this far inside (0, 1), since its formula divides by zero at the ends.
_TAPER_MARGIN = 1e-9


@dataclass(frozen=True, eq=False, init=False)
class GriddedWave:
    """Initial data u(0) and u_t(0) on an even grid, and zero outside it.

    `FrozenBeams` and `FullWave` support it. It needs three or more points to a wavelength.

    Args:
        values: u(0), real or complex, in 1, 2 or 3 dimensions; or a function of y that returns it.
            Axis j of the array runs along x[j].
        spacing: The distance between values, as one number or one per axis.
        origin: The position of the first value, as one number or one per axis.
        velocity: u_t(0), in the same form as `values`. With 0 the data starts at rest, and splits
            into waves that move both ways.
    """

    values: Any
    spacing: Any
    origin: Any
    velocity: Any

    def __init__(self, values: Any, *, spacing: Any, origin: Any, velocity: Any = 0):
        refuse_traced(velocity=velocity)
        velocity_is_scalar = not callable(velocity) and np.ndim(velocity) == 0
        if velocity_is_scalar and velocity != 0:
            raise ValueError(f"`velocity` must be an array like `values`, or 0, not {velocity!r}.")
        values = _as_array("values", values)
        velocity = 0 if velocity_is_scalar else _as_array("velocity", velocity)
        vars(self).update(values=values, spacing=spacing, origin=origin, velocity=velocity)
        # Arrays can be checked at once. A function must wait until the length of y is known.
        if not (callable(values) or callable(velocity)):
            self._current(inputs=0)

    def _current(self, inputs: int) -> "GriddedSnapshot":
        """Check this wave for a y of length `inputs`, and return its snapshot."""
        values = _trace_array("`values`", self.values, inputs)
        is_at_rest = isinstance(self.velocity, int)
        velocity = None if is_at_rest else _trace_array("`velocity`", self.velocity, inputs)

        shape = values.output.shape
        if not 1 <= len(shape) <= 3 or min(shape) < _MIN_AXIS_LENGTH:
            raise ValueError(
                f"`values` must have 1, 2 or 3 axes of at least {_MIN_AXIS_LENGTH} values each, "
                f"but its shape is {shape}. Squeeze out an axis of length 1."
            )
        if velocity is not None and velocity.output.shape != shape:
            velocity_shape = velocity.output.shape
            cure = "Transpose it." if velocity_shape[::-1] == shape else "Give both on one grid."
            raise ValueError(
                f"`velocity` has shape {velocity_shape}, but `values` has {shape}. {cure}"
            )

        spacing = per_axis("spacing", self.spacing, len(shape))
        origin = per_axis("origin", self.origin, len(shape))
        if min(spacing) <= 0:
            raise ValueError(
                f"`spacing` must be positive, but it is {self.spacing!r}. Flip a descending axis "
                "with `np.flip`."
            )
        return GriddedSnapshot(values=values, spacing=spacing, origin=origin, velocity=velocity)


@numbers_as_data()
@dataclass(frozen=True)
class GriddedSnapshot(GriddedWave):
    """A `GriddedWave` whose arrays are traced functions of y. At rest, `velocity` is None."""

    # Like a `Wave` with a `velocity`, it moves in both directions.
    direction = None
    _signs = (1, -1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.output.shape

    @property
    def support(self) -> Bounds:
        axes = zip(self.origin, self.spacing, self.shape, strict=True)
        return tuple((low, low + step * (count - 1)) for low, step, count in axes)

    @property
    def _functions(self) -> list[Snapshot]:
        return [self.values] if self.velocity is None else [self.values, self.velocity]

    @property
    def is_real(self) -> bool:
        return all(function.output.dtype.kind == "f" for function in self._functions)

    def arrays(self, y: Any) -> Inexact[jax.Array, "parts *shape"]:
        """Return u(0), stacked with u_t(0) unless the data is at rest."""
        return jnp.stack([function(y) for function in self._functions])


def _trace_array(name: str, value: Any, input_count: int) -> Snapshot:
    """Return an array, or a function of y that gives one, as a snapshot of a function of y."""
    function = value if callable(value) else lambda y: value
    return checked_snapshot(
        name,
        function,
        sizes=(input_count,),
        signature="(y)",
        shapes_text=f"y has length {input_count}",
    )


def _as_array(name: str, value: Any) -> Any:
    """Return a function or a traced array unchanged, and anything else as a checked NumPy array."""
    if callable(value):
        return value
    if isinstance(value, jax.core.Tracer):
        # Under `jax.grad` the numbers are still known, so they can be checked.
        concrete_value = concrete(value)
        if concrete_value is not None:
            check_samples(f"`{name}`", concrete_value)
        return value
    try:
        masked = np.ma.asarray(value)
        dtype = complex if masked.dtype.kind == "c" else float
        array = np.ma.filled(masked.astype(dtype), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of numbers, or a function of y: {error}"
        ) from None
    check_samples(f"`{name}`", array)
    return np.asarray(array)


def check_samples(name: str, array: Inexact[np.ndarray, "*shape"]) -> None:
    """Check that an array has no gaps, and that it resolves its own oscillation."""
    is_missing = ~np.isfinite(array)
    if is_missing.any():
        first_index = tuple(np.argwhere(is_missing)[0].tolist())
        raise ValueError(
            f"{is_missing.sum()} cells of {name} are NaN, masked or infinite, the first at index "
            f"{first_index}. Set them to 0 where there is no wave."
        )
    if min(array.shape, default=0) < _MIN_AXIS_LENGTH:
        # `GriddedWave._current` refuses such an array, with a message about its shape.
        return
    for axis in range(array.ndim):
        cycles_per_cell, energy_fractions = axis_spectrum(array, axis)
        is_unresolved = abs(cycles_per_cell) > 1 / _MIN_POINTS_PER_WAVELENGTH
        unresolved_fraction = energy_fractions[is_unresolved].sum()
        if unresolved_fraction > _MAX_UNRESOLVED_FRACTION:
            raise ValueError(
                f"{name} is sampled too coarsely along axis {axis}: {unresolved_fraction:.0%} of "
                f"its energy has fewer than {_MIN_POINTS_PER_WAVELENGTH} points to a wavelength. "
                "Sample it more finely, with four or more, or smooth it if that part is noise."
            )


def axis_spectrum(array: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies along an axis, in cycles per cell, and each one's fraction of energy.

    The array is tapered first, so that data which is cut off at the grid's ends does not leak into
    high frequencies.
    """
    # Scaling to a peak of 1 keeps the squares from overflowing. The array may be all zeros.
    normalised = array / (abs(array).max() or 1)
    lines = np.moveaxis(normalised, axis, -1).reshape(-1, array.shape[axis])
    spectra = np.fft.fft(lines * _taper(lines.shape[1]))
    power = (abs(spectra) ** 2).sum(0)
    return np.fft.fftfreq(len(power)), power / (power.sum() or 1)


def _taper(count: int) -> Float[np.ndarray, " count"]:
    """Return weights that are 1 in the middle, and fall to 0 with all derivatives at each end."""
    cells_from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    rise = np.clip(cells_from_end / _TAPER_FRACTION / count, _TAPER_MARGIN, 1 - _TAPER_MARGIN)
    return scipy.special.expit(1 / (1 - rise) - 1 / rise)
