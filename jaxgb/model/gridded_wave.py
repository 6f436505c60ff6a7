"""Initial data as arrays, with no phase."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Inexact

from ..runtime.checks import concrete, refuse_traced
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .functions import Bounds, checked_snapshot
from .tables import per_axis

# Data is too coarse if over this share of its energy has fewer than so many points to a wavelength.
# Any that had fewer than two has folded back into that band, and cannot be told from it.
_MOST_COARSE, _LEAST_POINTS = 0.01, 2.6


@dataclass(frozen=True, eq=False, init=False)
class GriddedWave:
    """Initial data u(0) and u_t(0) on an even grid, and zero outside it.

    `FrozenBeams` and `FullWave` take it. It needs three or more points to a wavelength.

    Args:
        values: u(0), real or complex, in 1, 2 or 3 dimensions; or a function of y that returns it.
            Axis j of the array runs along x[j].
        spacing: The distance between values: one number, or one per axis, as is the next.
        origin: The position of the first value.
        velocity: u_t(0), in the same form. Data at rest, with 0, splits into waves both ways.
    """

    values: Any
    spacing: Any
    origin: Any
    velocity: Any

    def __init__(self, values: Any, *, spacing: Any, origin: Any, velocity: Any = 0):
        refuse_traced(velocity=velocity)
        if not callable(velocity) and np.ndim(velocity) == 0 and velocity != 0:
            raise ValueError(f"`velocity` must be an array like `values`, or 0, not {velocity!r}.")
        rest = not callable(velocity) and np.ndim(velocity) == 0
        values, velocity = (
            _as_array("values", values),
            0 if rest else _as_array("velocity", velocity),
        )
        vars(self).update(values=values, spacing=spacing, origin=origin, velocity=velocity)
        if not (callable(values) or callable(velocity)):
            self._current(0)

    def _current(self, inputs: int) -> "GriddedSnapshot":
        """This wave for a y of that length, checked, and fixed as what it is now."""
        traced: dict[str, Snapshot] = {}
        for name, given in ("`values`", self.values), ("`velocity`", self.velocity):
            if not isinstance(given, int):
                function = given if callable(given) else lambda y, array=given: array
                length = f"y has length {inputs}"
                traced[name] = checked_snapshot(name, function, (inputs,), "(y)", length)
        shape, *other = (f.output.shape for f in traced.values())
        if not 1 <= len(shape) <= 3 or min(shape) < 4:
            raise ValueError(
                f"`values` must have 1, 2 or 3 axes of at least 4 values each, but its shape is "
                f"{shape}. Squeeze out an axis of length 1."
            )
        if other and other != [shape]:
            cure = "Transpose it." if other[0][::-1] == shape else "Give both on one grid."
            raise ValueError(f"`velocity` has shape {other[0]}, but `values` has {shape}. {cure}")
        spacing, origin = (per_axis(k, getattr(self, k), len(shape)) for k in ("spacing", "origin"))
        if min(spacing) <= 0:
            raise ValueError(
                f"`spacing` must be positive, but it is {self.spacing!r}. Flip a descending axis "
                "with `np.flip`."
            )
        return GriddedSnapshot(traced["`values`"], spacing, origin, traced.get("`velocity`"))


@numbers_as_data()
@dataclass(frozen=True)
class GriddedSnapshot(GriddedWave):
    """`values` and `velocity` are functions of y, and the latter is None for data at rest."""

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
    def is_real(self) -> bool:
        return all(f.output.dtype.kind == "f" for f in (self.values, self.velocity) if f)

    def arrays(self, y: Any) -> Inexact[jax.Array, "parts *shape"]:
        """u(0), and unless the data is at rest, u_t(0)."""
        return jnp.stack([f(y) for f in (self.values, self.velocity) if f])


def _as_array(name: str, given: Any) -> Any:
    """A function or a traced array as it is, and anything else as a checked NumPy array."""
    if callable(given):
        return given
    if isinstance(given, jax.core.Tracer):
        if (known := concrete(given)) is not None:
            check_samples(f"`{name}`", known)
        return given
    try:
        array = np.ma.asarray(given)
        array = np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of numbers, or a function of y: {error}"
        ) from None
    check_samples(f"`{name}`", array)
    return np.asarray(array)


def check_samples(name: str, array: Inexact[np.ndarray, "*shape"]) -> None:
    """Refuse an array that has gaps, or that does not resolve its own oscillation."""
    if (bad := ~np.isfinite(array)).any():
        raise ValueError(
            f"{bad.sum()} cells of {name} are NaN, masked or infinite, the first at index "
            f"{tuple(np.argwhere(bad)[0].tolist())}. Set them to 0 where there is no wave."
        )
    for axis in range(array.ndim * (min(array.shape, default=0) >= 4)):
        cycles, shares = axis_spectrum(array, axis)
        if (coarse := shares[abs(cycles) > 1 / _LEAST_POINTS].sum()) > _MOST_COARSE:
            raise ValueError(
                f"{name} is sampled too coarsely along axis {axis}: {coarse:.0%} of its energy has "
                f"fewer than {_LEAST_POINTS} points to a wavelength. Sample it more finely, with "
                "four or more, or smooth it if that part is noise."
            )


def axis_spectrum(array: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Cycles per cell along an axis, and each one's share of the energy. Cut ends do not count."""
    lines = np.moveaxis(array / (abs(array).max() or 1), axis, -1).reshape(-1, array.shape[axis])
    power = (abs(np.fft.fft(lines * _taper(lines.shape[1]))) ** 2).sum(0)
    return np.fft.fftfreq(len(power)), power / (power.sum() or 1)


def _taper(count: int) -> np.ndarray:
    """One, but over the outer eighths, where it falls to zero with every derivative."""
    edge = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    rise = np.clip(8 * edge / count, 1e-9, 1 - 1e-9)
    return scipy.special.expit(1 / (1 - rise) - 1 / rise)
