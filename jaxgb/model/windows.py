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
from ..runtime.checks import integer, number, positive
from .functions import Bounds, as_bounds, check_function


class AbstractWindow(abc.ABC):
    """A real weight that is zero outside the box `bounds`."""

    bounds: Bounds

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
    """The smooth bump exp(−r²/(1 − r²)), with r = |x − center| / radius.

    As `time=Bump(t0, dt)` it is the weight of an average over time.
    """

    center: tuple[float, ...]
    radius: float

    def __init__(self, center: Any, radius: float):
        center = tuple(number("center", c) for c in np.atleast_1d(center).tolist())
        radius = positive("radius", radius)
        bounds = as_bounds("center", [(c - radius, c + radius) for c in center])
        vars(self).update(center=center, radius=radius, bounds=bounds)

    def _inside(self, x: Float[AnyArray, "*points n"]) -> Float[AnyArray, "*points"]:
        xp, center = namespace(x), np.array(self.center, x.dtype, ndmin=x.ndim)
        square = ((x - center) ** 2).sum(-1) / self.radius**2
        safe = xp.where(square < 1, square, 0)
        return xp.where(square < 1, xp.exp(-safe / (1 - safe)), 0)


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
