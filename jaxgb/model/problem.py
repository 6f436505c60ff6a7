"""The wave equation u_tt = c(x, y)² Δu, with its data and its random inputs.

Users build a `Problem` from Python functions. Each observable takes a `ProblemSnapshot` of it, in
which those functions have been checked and traced. A snapshot is a pytree whose leaves are the
problem's numbers, and it is what all later code works on.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..runtime.checks import choose, is_traced, real_dtype, refuse_traced
from ..runtime.pytrees import numbers_as_data
from ..runtime.tracing import Snapshot
from .attenuation import as_attenuation
from .boundaries import as_boundaries
from .distributions import Inputs
from .functions import Bounds, as_bounds, check_function
from .gridded_wave import GriddedSnapshot, GriddedWave
from .inputs import as_inputs
from .lookups import kinds_read, with_tables_read
from .source import Source, SourceSnapshot

PointFunction = Callable[[Float[Array, " n"], Float[Array, " N"]], Any]
Geometry = Literal["cartesian", "cylindrical"]


def scalar(function: PointFunction, x: Float[Array, " n"], y: Float[Array, " N"]) -> Array:
    """Return the value of a `ProblemSnapshot`'s function at one point, as a scalar array."""
    return jnp.asarray(function(jnp.asarray(x, float), jnp.asarray(y, float))).reshape(())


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
        refuse_traced(direction=direction)
        if direction not in (None, 1, -1):
            raise ValueError(f"`direction` must be +1 or -1, but it is {direction!r}.")
        vars(self).update(
            amplitude=amplitude,
            phase=phase,
            support=as_bounds("support", support),
            direction=None if direction is None else int(direction),
            velocity=velocity if velocity is None or callable(velocity) else lambda x, y: velocity,
        )

    @property
    def _signs(self) -> tuple[int, ...]:
        """The directions in which the wave moves: +1 along ∇phase, and −1 against it."""
        return (1, -1) if self.direction is None else (self.direction,)


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """A medium, the waves that start in it, and the distribution of y.

    Args:
        speed: c(x, y) > 0, of one point x of shape (n,), with n = 1, 2 or 3.
        waves: Initial data, as `Wave`s and `GriddedWave`s, or else `Source`s. They add up.
        inputs: The distributions of y's entries: a list, or a dict of named ones. A number holds
            its input fixed, and a `scipy.stats.multivariate_normal` gives several correlated ones.
        boundaries: In two dimensions, a `Surface`, a `Seabed` or both. Beyond them u is zero.
        geometry: "cylindrical" makes x = (range, depth), and each source a point on the axis of a
            medium that is the same at every bearing.
        attenuation: For sources, in dB per wavelength: a number, or a function of
            (x, y, frequency).
    """

    speed: PointFunction
    waves: tuple[Any, ...]
    inputs: Inputs
    boundaries: tuple[Any, ...]
    geometry: Geometry
    attenuation: Any

    def __init__(
        self,
        speed: PointFunction,
        waves: Wave | GriddedWave | Source | Sequence[Wave | GriddedWave | Source],
        inputs: Sequence[Any] | Mapping[str, Any] = (),
        *,
        boundaries: Any = (),
        geometry: Geometry = "cartesian",
        attenuation: Any = 0,
    ):
        waves = tuple(waves) if isinstance(waves, Sequence) else (waves,)
        if not waves or not all(isinstance(wave, Wave | GriddedWave | Source) for wave in waves):
            raise TypeError(
                "`waves` must be a list of at least one `Wave`, `GriddedWave` or `Source`, not "
                f"{waves!r}."
            )
        if len({isinstance(wave, Source) for wave in waves}) > 1:
            raise ValueError(
                "`waves` mixes sources with initial data, but a source has a frequency and initial "
                "data has a time. Make a `Problem` for each."
            )
        vars(self).update(
            speed=speed,
            waves=waves,
            inputs=as_inputs(inputs),
            boundaries=as_boundaries(boundaries),
            geometry=choose("geometry", geometry, Geometry),
            attenuation=attenuation,
        )
        # Taking a snapshot checks every function now, so that a mistake is reported at its source.
        vars(self).update(_dim=self._current().dim)

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with other arguments, as in `problem.replace(speed=...)`.

        Args:
            **changes: New values for any of the arguments of `Problem`.
        """
        arguments = {name: getattr(self, name) for name in Problem.__annotations__}
        unknown = [name for name in changes if name not in arguments]
        if unknown:
            raise TypeError(f"A `Problem` has no {unknown}: its arguments are {list(arguments)}.")
        return Problem(**(arguments | changes))

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        # A snapshot does not go through `__init__`, so it has no `_dim`.
        return vars(self).get("_dim") or _dimension(self.waves[0])

    @property
    def _has_sources(self) -> bool:
        return isinstance(self.waves[0], Source)

    def _current(self, *, interpolated_normals: bool = False) -> "ProblemSnapshot":
        """Check the problem's functions, and return a snapshot of what they compute now.

        Args:
            interpolated_normals: Whether rays reflect about the interpolated normals of a
                `Curvilinear` boundary. That is valid only for results without phases.
        """
        input_count = len(self.inputs)
        # A source or a gridded wave may show its dimension only once it is traced. A `Wave` needs
        # the dimension to be traced, so it comes later.
        waves = list(self.waves)
        for index, wave in enumerate(self.waves):
            if isinstance(wave, GriddedWave):
                waves[index] = wave._current(input_count)
            elif isinstance(wave, Source):
                waves[index] = wave._current(index, input_count)
        dims = {_dimension(wave) for wave in waves}
        if len(dims) > 1:
            subject = "sources' positions" if self._has_sources else "waves' supports"
            raise ValueError(f"The {subject} must have one dimension, not {sorted(dims)}.")
        dim = dims.pop()

        speed = check_function("`speed`", self.speed, dim, input_count)
        for index, wave in enumerate(waves):
            if isinstance(wave, Wave):
                waves[index] = _snapshot_wave(wave, index, dim, input_count)
        attenuation = as_attenuation(self.attenuation, dim, input_count)

        if dim != 2 and (self.boundaries or self.geometry != "cartesian"):
            raise ValueError(
                "Boundaries and the cylindrical geometry are for two dimensions, x = (range, "
                f"depth), but this problem has {dim}."
            )
        if not self._has_sources and (attenuation or self.geometry != "cartesian"):
            raise ValueError(
                "`attenuation` and the cylindrical geometry are for a `Source`. With initial data, "
                "leave them out."
            )
        boundaries = tuple(
            boundary._current(input_count, interpolated_normals) for boundary in self.boundaries
        )
        return ProblemSnapshot(
            speed=speed,
            waves=tuple(waves),
            inputs=self.inputs,
            boundaries=boundaries,
            geometry=self.geometry,
            attenuation=attenuation,
            original=self,
        )


def _dimension(wave: Any) -> int:
    return wave.dim if isinstance(wave, SourceSnapshot) else len(wave.support)


def _snapshot_wave(wave: Wave, index: int, dim: int, input_count: int) -> "_WaveSnapshot":
    """Check and trace the functions of the wave that has this `index` among a problem's waves."""

    def trace(name: str, *, real: bool) -> Snapshot:
        function = getattr(wave, name)
        return check_function(f"`{name}` of wave {index}", function, dim, input_count, real=real)

    return _WaveSnapshot(
        amplitude=trace("amplitude", real=False),
        phase=trace("phase", real=True),
        support=wave.support,
        direction=wave.direction,
        velocity=None if wave.velocity is None else trace("velocity", real=False),
    )


@numbers_as_data(static=("direction",))
@dataclass(frozen=True)
class _WaveSnapshot(Wave):
    """A `Wave` whose functions have been traced."""


@numbers_as_data(static=("geometry",), host_only=("inputs", "original"))
@dataclass(frozen=True)
class ProblemSnapshot(Problem):
    """A problem as data. Any two that differ only in their numbers share compiled code.

    Its waves are snapshots too, and its boundaries are `BoundarySnapshot`s.

    Attributes:
        original: The user's `Problem`. Like `inputs`, it is None inside compiled code.
    """

    speed: Snapshot  # pyright: ignore[reportIncompatibleMethodOverride]
    inputs: Inputs = field(compare=False)
    original: Problem = field(compare=False)

    @property
    def gridded(self) -> list[int]:
        """The indices of the `GriddedWave`s among the waves."""
        return [k for k, wave in enumerate(self.waves) if isinstance(wave, GriddedWave)]

    def with_corners(self) -> "ProblemSnapshot":
        """Return a copy with unrounded boundaries, for a method that needs no smoothness."""
        boundaries = tuple(boundary.with_corners() for boundary in self.boundaries)
        return replace(self, boundaries=boundaries)

    def with_rounded_tables(self) -> "ProblemSnapshot":
        """Return a copy that reads tables by `Lookup.rounded`, as stores of version 1 do."""

        def rounded(function: Any) -> Any:
            kinds = kinds_read(function) if isinstance(function, Snapshot) else []
            if not any(kind.has_corners for kind in kinds):
                return function
            return with_tables_read(function, lambda lookup: lookup.rounded())

        return replace(self, speed=rounded(self.speed), attenuation=rounded(self.attenuation))

    @property
    def cylindrical(self) -> bool:
        return self.geometry == "cylindrical"

    @property
    def is_real(self) -> bool:
        """Whether the field is real, which it is only if all the data are real arrays."""
        return all(isinstance(wave, GriddedSnapshot) and wave.is_real for wave in self.waves)


def speed_on(problem: Problem, y: Float[Array, " N"], x: Float[Array, "n *points"]) -> Array:
    """Return the speed at an array of points, whose coordinates are on the first axis."""
    speed_at_columns = jax.vmap(lambda point: scalar(problem.speed, point, y), in_axes=1)
    return speed_at_columns(x.reshape(len(x), -1)).reshape(x.shape[1:])


def as_y(problem: Problem, y: Any, name: str = "y") -> Float[Array, " N"]:
    """Return a user's value of y as a checked real vector on the device.

    Args:
        problem: The problem whose inputs y must match.
        y: An array, a list, or a dict by the inputs' names. A single input may be a bare number,
            and no inputs may be None.
        name: The argument's name, for error messages.
    """
    input_names = list(problem.inputs)
    count = len(input_names)
    if hasattr(y, "keys") and set(y.keys()) == set(input_names):
        y = [y[key] for key in input_names]
    elif isinstance(y, Mapping):
        raise ValueError(f"`{name}` has the keys {list(y)}, but the inputs are {input_names}.")

    traced = is_traced(y)
    xp = jnp if traced else np
    array = xp.asarray(() if y is None else y)
    is_bare_number = array.shape == () and count == 1
    if array.shape != (count,) and not is_bare_number:
        # Only the argument y itself can be mapped over, and only if it looks like a list of points.
        is_many_points = name == "y" and (array.ndim > 1 or count == 1)
        cure = " For many points, use `Q.batch` or `jax.vmap`." if is_many_points else ""
        raise ValueError(
            f"`{name}` must have length {count}, one entry for each input {input_names}, but it "
            f"has shape {array.shape}.{cure}"
        )
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers, but its type is {array.dtype}.")
    if not traced and not np.isfinite(array).all():
        raise ValueError(f"`{name}` must be finite, but it is {array}.")

    # Copying y back to the device would take a tenth of a small observable's time.
    if isinstance(y, jax.Array) and not traced and array.ndim == 1 and array.dtype == real_dtype():
        return y
    vector = array.reshape(count).astype(real_dtype())
    return jnp.asarray(vector) if traced else jax.device_put(vector)
