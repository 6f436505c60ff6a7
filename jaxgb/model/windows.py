"""The weights ψ of the observable Q = ∫|u|²ψ dx, and grids of points.

Users choose a `Bump`, a `Box` or their own `Window`. Each gives its formula as `_inside`, and
`AbstractWindow` cuts that off at the window's bounds.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics.matrices import AnyArray, namespace
from ..numerics.points import mesh
from ..runtime.checks import integer, is_traced, number, positive, without_derivative
from .functions import Bounds, as_bounds, check_function
from .tables import per_axis

# A bump's slope divides by (1 − r²)², so 1 − r² is kept above this. So close to its rim, the bump
# itself has underflowed to zero, and the slope is not changed.
_MIN_RIM_GAP = 1e-6


class AbstractWindow(abc.ABC):
    """A real weight that is zero outside the box `bounds`."""

    bounds: Bounds
    # If a `Bump`'s centre or radii are traced, this holds them both in one vector.
    _geometry = None

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @abc.abstractmethod
    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        """Return ψ at points inside `bounds`. Its values outside them are discarded."""

    def _current(self) -> "AbstractWindow":
        """Return the window as a `Job` keeps it: its function traced, and its geometry plain."""
        return self

    def __call__(self, x: Float[ArrayLike, "*points n"]) -> Float[Array, "*points"]:
        """Return ψ at one point, or at an array of points.

        Args:
            x: The points, with their coordinates on the last axis.
        """
        x = jnp.atleast_1d(jnp.asarray(x, float))
        if x.shape[-1] != self.dim:
            raise ValueError(f"This window takes points of shape (..., {self.dim}), not {x.shape}.")
        return self._values(x)

    def _values(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        """Return ψ at points that are already checked, as a NumPy or a JAX array."""
        low, high = (np.array(ends, x.dtype, ndmin=x.ndim) for ends in np.transpose(self.bounds))
        is_inside = ((low <= x) & (x <= high)).all(-1)
        return namespace(x).where(is_inside, self._inside(x), 0)


@dataclass(frozen=True, init=False)
class Bump(AbstractWindow):
    """The smooth bump exp(−r²/(1 − r²)), with r = |(x − center)/radius|.

    `jax.grad` of Q works in both arguments. As `time=Bump(t0, dt)`, a bump is the weight of an
    average over time.

    Args:
        center: The position of the bump's peak.
        radius: The distance at which it reaches zero, as one number or one per axis.
    """

    center: tuple[float, ...]
    radius: Any

    def __init__(self, center: Any, radius: Any):
        # Under `jax.grad` the arguments are traced, but their values are known and can be checked.
        known_center = without_derivative("center", center)
        known_radius = without_derivative("radius", radius)
        coordinates = tuple(number("center", x) for x in np.atleast_1d(known_center).tolist())
        dim = len(coordinates)
        radii = tuple(positive("radius", r) for r in per_axis("radius", known_radius, dim))
        intervals = [(x - r, x + r) for x, r in zip(coordinates, radii, strict=True)]
        vars(self).update(
            center=coordinates,
            radius=radii[0] if np.ndim(known_radius) == 0 else radii,
            bounds=as_bounds("center", intervals),
        )
        if is_traced((center, radius)):
            parts = [jnp.broadcast_to(jnp.asarray(part, float), dim) for part in (center, radius)]
            vars(self).update(_geometry=jnp.concatenate(parts))

    def _current(self) -> "Bump":
        return self if self._geometry is None else Bump(self.center, self.radius)

    def _scaled(self, x: Float[AnyArray, "*points n"]) -> tuple[AnyArray, AnyArray]:
        """Return (x − center)/radius, and the radii."""
        geometry = np.array([self.center, np.broadcast_to(self.radius, self.dim)], x.dtype)
        geometry = geometry if self._geometry is None else self._geometry
        point_axes = [1] * (x.ndim - 1)
        center, radii = geometry.reshape(2, *point_axes, self.dim)
        return (x - center) / radii, radii

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        xp = namespace(x)
        scaled, _ = self._scaled(x)
        r_squared = (scaled**2).sum(-1)
        # The inner `where` keeps NaN out of the gradient, on the rim and outside it.
        safe_r_squared = xp.where(r_squared < 1, r_squared, 0)
        return xp.where(r_squared < 1, xp.exp(-safe_r_squared / (1 - safe_r_squared)), 0)


@dataclass(frozen=True)
class BumpSlope(AbstractWindow):
    """A bump's derivative in entry `index` of its centre and radii, times that axis's radius."""

    bump: Bump
    index: int

    def __post_init__(self) -> None:
        vars(self).update(bounds=self.bump.bounds)

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        # With s = (x − center)/radius on the axis, radius·∂ψ/∂center = 2s·ψ/(1 − r²)², and
        # radius·∂ψ/∂radius = 2s²·ψ/(1 − r²)².
        axis = self.index % self.dim
        power = 1 if self.index < self.dim else 2
        scaled, _ = self.bump._scaled(x)
        rim_gap = namespace(x).maximum(1 - (scaled**2).sum(-1), _MIN_RIM_GAP)
        return 2 * scaled[..., axis] ** power / rim_gap**2 * self.bump._inside(x)


@dataclass(frozen=True, init=False)
class Box(AbstractWindow):
    """The characteristic function of a box: 1 inside it, and 0 outside.

    Args:
        bounds: One (low, high) pair per axis.
    """

    bounds: Bounds

    def __init__(self, bounds: Any):
        vars(self).update(bounds=as_bounds("bounds", bounds))

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        return namespace(x).ones(x.shape[:-1], x.dtype)


@dataclass(frozen=True, init=False, eq=False)
class Window(AbstractWindow):
    """Your own weight, cut off outside a box.

    Args:
        function: The real weight `function(x)`, of one point x of shape (n,).
        support: The box, as one (low, high) pair per axis.
    """

    function: Callable[..., Any]
    support: Bounds

    def __init__(self, function: Callable[..., Any], support: Any):
        bounds = as_bounds("support", support)
        vars(self).update(function=function, support=bounds, bounds=bounds)
        # Taking a snapshot checks the function now.
        self._current()

    def _current(self) -> "Window":
        function = check_function("The window's `function`", self.function, self.dim)
        return _WindowSnapshot(function, self.support)

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        def at(x: Float[Array, " n"]) -> Float[Array, ""]:
            return jnp.asarray(self.function(x), x.dtype).reshape(())

        return jnp.vectorize(at, signature="(n)->()")(x)


@dataclass(frozen=True)
class _WindowSnapshot(Window):
    """A traced `Window`. It equals any that computes the same, so the two share compiled code."""

    def __post_init__(self) -> None:
        vars(self).update(bounds=self.support)


@dataclass(frozen=True, init=False)
class Grid:
    """Evenly spaced points on a box, with both ends of each axis included.

    Args:
        bounds: One (low, high) pair per axis.
        shape: The number of points, as one count or one per axis. Each must be at least 2.
    """

    bounds: Bounds
    shape: tuple[int, ...]

    def __init__(self, bounds: Any, shape: Any):
        bounds = as_bounds("bounds", bounds)
        counts = [shape] * len(bounds) if np.ndim(shape) == 0 else list(shape)
        if len(counts) != len(bounds):
            raise ValueError(f"`shape` needs a count for each of {len(bounds)} axes, not {shape}.")
        shape = tuple(integer("shape", count, 2) for count in counts)
        vars(self).update(bounds=bounds, shape=shape)

    @property
    def axes(self) -> tuple[Float[np.ndarray, " count"], ...]:
        """The coordinates along each axis."""
        sides = zip(self.bounds, self.shape, strict=True)
        return tuple(np.linspace(low, high, count) for (low, high), count in sides)

    @property
    def points(self) -> Float[np.ndarray, "*shape n"]:
        """Every point of the grid."""
        return mesh(self.axes)


def tensor_axes(points: object) -> tuple[np.ndarray, ...] | None:
    """Return the axes of a `Grid`, or of an array of points that forms a grid. Otherwise, None.

    An array's grid may have uneven steps, but its points must be listed in row-major order.
    """
    if isinstance(points, Grid):
        return points.axes
    assert isinstance(points, np.ndarray)
    axes = [_distinct_in_order(coordinates) for coordinates in points.T]
    counts = [len(axis) for axis in axes]
    # The product is a float, because for scattered points an integer could overflow.
    if min(counts) < 2 or np.prod(counts, dtype=float) != len(points):
        return None
    grid_points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(points.shape)
    return tuple(axes) if np.array_equal(grid_points, points) else None


def _distinct_in_order(values: np.ndarray) -> np.ndarray:
    """Return the distinct values in the order of their first appearance."""
    _, first_indices = np.unique(values, return_index=True)
    return values[np.sort(first_indices)]
