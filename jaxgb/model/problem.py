"""The wave equation u_tt = c(x, y)² Δu, with its data and its random inputs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import full_precision, real_dtype
from ..runtime.jaxprs import bind_second
from .distributions import Inputs, as_inputs
from .functions import Bounds, as_bounds, check_function, fingerprint, version

PointFunction = Callable[[Float[Array, " n"], Float[Array, " N"]], Any]


def scalar(function: PointFunction, x: Float[Array, " n"], y: Float[Array, " N"]) -> Array:
    """A user's function at one point, as a scalar array in the precision of x."""
    with full_precision():
        value = jnp.asarray(function(x, y)).reshape(())
    return value.astype(jnp.result_type(x, 1j) if jnp.iscomplexobj(value) else x.dtype)


def at_inputs(
    function: PointFunction, y: Float[Array, " N"], dim: int
) -> Callable[[Float[Array, " n"]], Float[Array, ""]]:
    """`lambda x: function(x, y)`, for use inside a loop.

    XLA does not move work out of loops, so a speed that builds a spline from y would build it, and
    transpose that, at every stage of every step.
    """
    point = jax.ShapeDtypeStruct((dim,), y.dtype)
    return bind_second(lambda x, y: scalar(function, x, y), point, y)


@dataclass(frozen=True, eq=False, init=False)
class Wave:
    """Initial data u = amplitude·exp(i·phase/ε) on the box `support`.

    Args:
        amplitude: A0(x, y), real or complex, of one point x of shape (n,).
        phase: Φ0(x, y), real. Its gradient must not vanish where the amplitude matters.
        support: One (low, high) pair per axis. The data is zero outside.
        direction: +1 for a wave that moves along ∇phase, −1 for one that moves against it.
        velocity: B0(x, y) or a number, in place of `direction`: u_t = B0/ε·exp(i·phase/ε),
            which sends waves both ways.
    """

    amplitude: PointFunction
    phase: PointFunction
    support: Bounds
    direction: int | None
    velocity: PointFunction | None

    def __init__(
        self,
        amplitude: PointFunction,
        phase: PointFunction,
        *,
        support: Any,
        direction: int | None = None,
        velocity: PointFunction | complex | None = None,
    ):
        if (direction is None) == (velocity is None):
            raise ValueError(
                "Give exactly one of `direction` (+1 or -1, for a one-way wave) and `velocity` "
                "(the B0 of u_t; 0 for data at rest)."
            )
        if direction not in (None, 1, -1):
            raise ValueError(f"`direction` must be +1 or -1, but it is {direction!r}.")
        vars(self).update(
            amplitude=amplitude,
            phase=phase,
            support=as_bounds("support", support),
            direction=None if direction is None else int(direction),
            velocity=velocity if velocity is None or callable(velocity) else lambda x, y: velocity,
        )


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """A medium, the waves that start in it, and the distribution of y.

    Args:
        speed: c(x, y) > 0, of one point x of shape (n,), with n = 1, 2 or 3.
        waves: The `Wave`s, which add up.
        inputs: The independent distributions of y's entries: a list, or a dict of named ones.
    """

    speed: PointFunction
    waves: tuple[Wave, ...]
    inputs: Inputs

    def __init__(
        self,
        speed: PointFunction,
        waves: Wave | Sequence[Wave],
        inputs: Sequence[Any] | Mapping[str, Any] = (),
    ):
        waves = tuple(waves) if isinstance(waves, Sequence) else (waves,)
        if not waves or not all(isinstance(wave, Wave) for wave in waves):
            raise TypeError(f"`waves` must be a list of at least one `Wave`, not {waves!r}.")
        if len(dims := {len(wave.support) for wave in waves}) > 1:
            raise ValueError(f"The waves' supports must have one dimension, not {sorted(dims)}.")
        vars(self).update(speed=speed, waves=waves, inputs=as_inputs(inputs))
        sizes = self.dim, len(self.inputs)
        check_function("`speed`", speed, *sizes)
        for k, wave in enumerate(waves):
            check_function(f"`amplitude` of wave {k}", wave.amplitude, *sizes, real=False)
            check_function(f"`phase` of wave {k}", wave.phase, *sizes)
            if wave.velocity is not None:
                check_function(f"`velocity` of wave {k}", wave.velocity, *sizes, real=False)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.waves[0].support)

    def _current(self) -> "Problem":
        """This problem, as an object that stands for what its functions compute now."""
        parts = [f for w in self.waves for f in (w.amplitude, w.phase, w.velocity) if f is not None]
        return version(self, fingerprint([self.speed, *parts], self.dim, len(self.inputs)))


def as_y(problem: Problem, y: Any, name: str = "y") -> Float[Array, " N"]:
    """`y`, given as an array, a list or a dict by name, as a real vector of the right length."""
    names = list(problem.inputs)
    if hasattr(y, "keys") and set(y.keys()) == set(names):
        y = [y[key] for key in names]
    elif isinstance(y, Mapping):
        raise ValueError(f"`{name}` has the keys {list(y)}, but the inputs are {names}.")
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(y))
    y = (jnp if traced else np).asarray(() if y is None else y)
    if y.shape != (len(names),) and not (y.shape == () and len(names) == 1):
        raise ValueError(
            f"`{name}` must have length {len(names)}, one entry for each input {names}, but it "
            f"has shape {y.shape}. For many points, use `Q.batch` or `jax.vmap`."
        )
    if y.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers, but its type is {y.dtype}.")
    if not traced and not np.isfinite(y).all():
        raise ValueError(f"`{name}` must be finite, but it is {y}.")
    y = y.reshape(len(names)).astype(real_dtype())
    return jnp.asarray(y) if traced else jax.device_put(y)
