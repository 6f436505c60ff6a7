"""The wave equation u_tt = c(x, y)² Δu, with its data and its random inputs."""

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
    """A function of a `ProblemSnapshot` at one point, as a scalar array."""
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
        """The directions in which it moves."""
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
        vars(self).update(_dim=self._current().dim)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with other arguments, such as `problem.replace(speed=...)`."""
        own = {name: getattr(self, name) for name in Problem.__annotations__}
        if unknown := [name for name in changes if name not in own]:
            raise TypeError(f"A `Problem` has no {unknown}: its arguments are {list(own)}.")
        return Problem(**own | changes)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return vars(self).get("_dim") or _dimension(self.waves[0])

    @property
    def _has_sources(self) -> bool:
        return isinstance(self.waves[0], Source)

    def _current(self, *, interpolated_normals: bool = False) -> "ProblemSnapshot":
        """This problem with its functions checked, and fixed as what they compute now.

        `interpolated_normals` is for results without phases: see `Curvilinear`.
        """
        count = len(self.inputs)
        waves = [w._current(count) if isinstance(w, GriddedWave) else w for w in self.waves]
        waves = [w._current(k, count) if isinstance(w, Source) else w for k, w in enumerate(waves)]
        if len(dims := set(map(_dimension, waves))) > 1:
            what = "sources' positions" if self._has_sources else "waves' supports"
            raise ValueError(f"The {what} must have one dimension, not {sorted(dims)}.")
        speed = check_function("`speed`", self.speed, dim := dims.pop(), count)
        for k, wave in enumerate(waves):
            if isinstance(wave, Wave):
                functions: dict[str, Any] = {
                    name: check_function(
                        f"`{name}` of wave {k}", f, dim, count, real=name == "phase"
                    )
                    for name in ("amplitude", "phase", "velocity")
                    if (f := getattr(wave, name)) is not None or name != "velocity"
                }
                waves[k] = _WaveSnapshot(**vars(wave) | functions)
        loss = as_attenuation(self.attenuation, dim, count)
        if dim != 2 and (self.boundaries or self.geometry != "cartesian"):
            raise ValueError(
                "Boundaries and the cylindrical geometry are for two dimensions, x = (range, "
                f"depth), but this problem has {dim}."
            )
        if not self._has_sources and (loss or self.geometry != "cartesian"):
            raise ValueError(
                "`attenuation` and the cylindrical geometry are for a `Source`. With initial data, "
                "leave them out."
            )
        walls = tuple(each._current(count, interpolated_normals) for each in self.boundaries)
        return ProblemSnapshot(speed, tuple(waves), self.inputs, walls, self.geometry, loss, self)


def _dimension(wave: Any) -> int:
    return wave.dim if isinstance(wave, SourceSnapshot) else len(wave.support)


@numbers_as_data(static=("direction",))
@dataclass(frozen=True)
class _WaveSnapshot(Wave):
    pass


@numbers_as_data(static=("geometry",), host_only=("inputs", "original"))
@dataclass(frozen=True)
class ProblemSnapshot(Problem):
    """A problem as data. Any two that differ only in their numbers share compiled code."""

    speed: Snapshot  # pyright: ignore[reportIncompatibleMethodOverride]
    inputs: Inputs = field(compare=False)
    original: Problem = field(compare=False)

    @property
    def gridded(self) -> list[int]:
        """The places of the `GriddedWave`s among the waves."""
        return [k for k, wave in enumerate(self.waves) if isinstance(wave, GriddedWave)]

    def with_corners(self) -> "ProblemSnapshot":
        """The boundaries' tables are not rounded, for a method that needs no smoothness."""
        return replace(self, boundaries=tuple(wall.with_corners() for wall in self.boundaries))

    def with_rounded_tables(self) -> "ProblemSnapshot":
        """Each table is read as `Lookup.rounded`, which is how the first stores sampled it."""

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
        return all(isinstance(wave, GriddedSnapshot) and wave.is_real for wave in self.waves)


def speed_on(problem: Problem, y: Float[Array, " N"], x: Float[Array, "n *points"]) -> Array:
    speed = jax.vmap(lambda x: scalar(problem.speed, x, y), 1)
    return speed(x.reshape(len(x), -1)).reshape(x.shape[1:])


def as_y(problem: Problem, y: Any, name: str = "y") -> Float[Array, " N"]:
    """`y`, given as an array, a list or a dict by name, as a real vector of the right length."""
    names = list(problem.inputs)
    if hasattr(y, "keys") and set(y.keys()) == set(names):
        y = [y[key] for key in names]
    elif isinstance(y, Mapping):
        raise ValueError(f"`{name}` has the keys {list(y)}, but the inputs are {names}.")
    traced, given = is_traced(y), y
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
    # Copying y back to the device would take a tenth of a small Q's time.
    if isinstance(given, jax.Array) and not traced and (y.ndim, y.dtype) == (1, real_dtype()):
        return given
    y = y.reshape(len(names)).astype(real_dtype())
    return jnp.asarray(y) if traced else jax.device_put(y)
