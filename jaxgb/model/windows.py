"""The weights ψ of the observable Q = ∫|u|²ψ dx, and grids of points."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..numerics.matrices import AnyArray, namespace
from ..numerics.points import mesh
from ..runtime.checks import integer, is_traced, known, number, positive
from .functions import Bounds, as_bounds, check_function
from .tables import per_axis


class AbstractWindow(abc.ABC):
    """A real weight that is zero outside the box `bounds`."""

    bounds: Bounds
    # A traced centre and radii, in one vector.
    _geometry = None

    @property
    def dim(self) -> int:
        return len(self.bounds)

    @abc.abstractmethod
    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]: ...

    def _current(self) -> "AbstractWindow":
        return self

    def __call__(self, x: Float[ArrayLike, "*points n"]) -> Float[Array, "*points"]:
        """ψ at one point, or at an array of points."""
        x = jnp.atleast_1d(jnp.asarray(x, float))
        if x.shape[-1] != self.dim:
            raise ValueError(f"This window takes points of shape (..., {self.dim}), not {x.shape}.")
        return self._values(x)

    def _values(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        low, high = (np.array(ends, x.dtype, ndmin=x.ndim) for ends in np.transpose(self.bounds))
        return namespace(x).where(((low <= x) & (x <= high)).all(-1), self._inside(x), 0)


@dataclass(frozen=True, init=False)
class Bump(AbstractWindow):
    """The smooth bump exp(−r²/(1 − r²)), with r = |(x − center)/radius|.

    `radius` is one number, or one per axis. `jax.grad` of Q works in it and in `center`. As
    `time=Bump(t0, dt)` it is the weight of an average over time.
    """

    center: tuple[float, ...]
    radius: Any

    def __init__(self, center: Any, radius: Any):
        given = center, radius
        center, radius = known("center", center), known("radius", radius)
        center = tuple(number("center", c) for c in np.atleast_1d(center).tolist())
        radii = tuple(positive("radius", r) for r in per_axis("radius", radius, len(center)))
        bounds = as_bounds("center", [(c - r, c + r) for c, r in zip(center, radii, strict=True)])
        vars(self).update(
            center=center, radius=radii if np.ndim(radius) else radii[0], bounds=bounds
        )
        if is_traced(given):
            parts = (jnp.broadcast_to(jnp.asarray(part, float), len(center)) for part in given)
            vars(self).update(_geometry=jnp.concatenate(list(parts)))

    def _current(self) -> "Bump":
        return self if self._geometry is None else Bump(self.center, self.radius)

    def _scaled(self, x: Float[AnyArray, "*points n"]) -> tuple[AnyArray, AnyArray]:
        """(x − center)/radius, and the radii."""
        geometry = np.array([self.center, np.broadcast_to(self.radius, self.dim)], x.dtype)
        geometry = geometry if self._geometry is None else self._geometry
        center, radii = geometry.reshape(2, *[1] * (x.ndim - 1), self.dim)
        return (x - center) / radii, radii

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        xp, square = namespace(x), (self._scaled(x)[0] ** 2).sum(-1)
        safe = xp.where(square < 1, square, 0)
        return xp.where(square < 1, xp.exp(-safe / (1 - safe)), 0)


@dataclass(frozen=True)
class BumpSlope(AbstractWindow):
    """A bump's derivative in entry `index` of its centre and radii, times that axis's radius."""

    bump: Bump
    index: int

    def __post_init__(self) -> None:
        vars(self).update(bounds=self.bump.bounds)

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        scaled, (power, axis) = self.bump._scaled(x)[0], divmod(self.index, self.dim)
        rest = namespace(x).maximum(1 - (scaled**2).sum(-1), 1e-6)
        return 2 * scaled[..., axis] ** (1 + power) / rest**2 * self.bump._inside(x)


@dataclass(frozen=True, init=False)
class Box(AbstractWindow):
    """The characteristic function of a box, given as one (low, high) pair per axis."""

    bounds: Bounds

    def __init__(self, bounds: Any):
        vars(self).update(bounds=as_bounds("bounds", bounds))

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        return namespace(x).ones(x.shape[:-1], x.dtype)


@dataclass(frozen=True, init=False, eq=False)
class Window(AbstractWindow):
    """Your own real weight `function(x)`, of one point, cut to the box `support`."""

    function: Callable[..., Any]
    support: Bounds

    def __init__(self, function: Callable[..., Any], support: Any):
        bounds = as_bounds("support", support)
        vars(self).update(function=function, support=bounds, bounds=bounds)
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
    """Equal to any other that computes the same, so that the two share compiled code."""

    def __post_init__(self) -> None:
        vars(self).update(bounds=self.support)


@dataclass(frozen=True, init=False)
class Grid:
    """Evenly spaced points on the box `bounds`, both ends included, `shape` of them per axis."""

    bounds: Bounds
    shape: tuple[int, ...]

    def __init__(self, bounds: Any, shape: Any):
        bounds = as_bounds("bounds", bounds)
        counts = [shape] * len(bounds) if np.ndim(shape) == 0 else list(shape)
        if len(counts) != len(bounds):
            raise ValueError(f"`shape` needs a count for each of {len(bounds)} axes, not {shape}.")
        vars(self).update(bounds=bounds, shape=tuple(integer("shape", m, 2) for m in counts))

    @property
    def axes(self) -> tuple[Float[np.ndarray, " count"], ...]:
        """The coordinates along each axis."""
        return tuple(np.linspace(*b, m) for b, m in zip(self.bounds, self.shape, strict=True))

    @property
    def points(self) -> Float[np.ndarray, "*shape n"]:
        """Every point of the grid."""
        return mesh(self.axes)


def tensor_axes(points: object) -> tuple[np.ndarray, ...] | None:
    """The axes of a `Grid`, or of an array of points that is one with uneven steps."""
    if isinstance(points, Grid):
        return points.axes
    assert isinstance(points, np.ndarray)
    axes = [x[np.sort(np.unique(x, return_index=True)[1])] for x in points.T]
    if min(map(len, axes)) < 2 or np.prod([len(x) for x in axes], dtype=float) != len(points):
        return None
    whole = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(points.shape)
    return tuple(axes) if np.array_equal(whole, points) else None
