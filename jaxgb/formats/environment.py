"""A Bellhop `.env` file as problems."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from ..model.boundaries import Boundary, Seabed, Surface
from ..model.materials import HalfSpace
from ..model.problem import PointFunction, Problem
from ..model.profile import Profile
from ..model.source import Source
from ..model.windows import Grid
from ..numerics.points import mesh
from ..numerics.special import smooth_step
from ..runtime.display import Report, Table
from . import absorption, companions
from .env_file import EnvFile, Side, parse_env

_INTERPOLATIONS = {"C": "linear", "N": "linear", "Q": "linear", "P": "pchip", "S": "spline"}
# A fan's edge is rounded over this share of its width, and at most this many degrees: a sharp one
# would need a vast lattice, and diffraction blurs it more.
_EDGE_SHARE, _WIDEST_EDGE = 0.02, 1.0
# The corners between the columns of an `.ssp` file are rounded over this share of their spacing.
_COLUMN_SHARE = 0.2
# A grain size gives the sediment's speed relative to this, whatever the water's own is.
_USUAL_SPEED = 1500


@dataclass(frozen=True, eq=False, repr=False)
class Environment(Report):
    """What a Bellhop `.env` file describes, in metres.

    Attributes:
        title: The file's.
        problems: One for each source depth, with no inputs: `Problem.replace` adds them.
        frequency: In hertz.
        ranges: The receivers'.
        depths: The receivers'.
        receivers: Where they are. On it `field` has the shape (ranges, depths), or if the file
            pairs each range with one depth, (ranges,).
        run: "coherent", "incoherent", "semicoherent", "rays", "eigenrays" or "arrivals".
        angles: The take-off angles, in degrees downward. Their span is the source's `pattern`.
        ignored: The options that only steer Bellhop's numerics.
    """

    title: str
    problems: tuple[Problem, ...]
    frequency: float
    ranges: Float[np.ndarray, " ranges"]
    depths: Float[np.ndarray, " depths"]
    receivers: Any
    run: str
    angles: Float[np.ndarray, " angles"]
    ignored: tuple[str, ...]

    @property
    def problem(self) -> Problem:
        """The only one of `problems`."""
        if len(self.problems) > 1:
            raise ValueError(
                f"The file has {len(self.problems)} source depths. Pick one of `.problems`."
            )
        return next(iter(self.problems))

    def _table(self) -> Table:
        def span(values: Any) -> str:
            return (
                f"{values[0]:g} m"
                if len(values) == 1
                else f"{len(values):,}, from {values[0]:g} to {values[-1]:g} m"
            )

        rows = [
            ["run", self.run],
            ["frequency", f"{self.frequency:g} Hz"],
            ["source depths", span([p.waves[0].position[1] for p in self.problems])],
            ["receiver ranges", span(self.ranges)],
            ["receiver depths", span(self.depths)],
            ["ignored", "; ".join(self.ignored)],
        ]
        return Table(self.title, rows)


def _extended(
    depths: np.ndarray, values: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With a row more past each end of the `span`, so that no corner is rounded in the water."""
    ends = np.array(
        [
            min(span[0], depths[0]) - np.diff(depths)[0],
            max(span[1], depths[-1]) + np.diff(depths)[-1],
        ]
    )
    slopes = np.diff(values, axis=0)[[0, -1]].T / np.diff(depths)[[0, -1]]
    more = np.clip(
        values[[0, -1]].T + slopes * (ends - depths[[0, -1]]), values.min() / 2, 2 * values.max()
    ).T
    return np.r_[ends[0], depths, ends[1]], np.concatenate([more[:1], values, more[1:]])


def _speed(env: EnvFile, span: np.ndarray) -> PointFunction:
    depths, speeds, kind = *env.column.T[:2], _INTERPOLATIONS[env.interpolation]
    if env.interpolation == "Q":
        ranges, table = companions.read_speeds(env.path, len(depths))
        return _by_range(ranges, *_extended(depths, table, span))
    if not np.ptp(speeds):
        return lambda x, y: speeds[0]
    if kind == "spline":
        # One more row on the end's own cubic leaves the spline as it is.
        beyond = depths[[0, -1]] + np.diff(depths)[[0, -1]] * [-0.5, 0.5]
        more = CubicSpline(depths, speeds)(beyond).clip(speeds.min() / 2)
        depths, speeds = np.r_[beyond[0], depths, beyond[1]], np.r_[more[0], speeds, more[1]]
    else:
        # With "N" it is 1/c² that is linear.
        depths, speeds = _extended(depths, speeds**-2 if env.interpolation == "N" else speeds, span)
    profile = Profile(depths, speeds, interpolation=kind)  # pyright: ignore[reportArgumentType]
    return lambda x, y: jax.lax.rsqrt(profile(x[1])) if env.interpolation == "N" else profile(x[1])


def _by_range(ranges: np.ndarray, depths: np.ndarray, table: np.ndarray) -> PointFunction:
    """Linear between the columns' profiles, with rounded corners."""
    profiles = [Profile(depths, column, interpolation="linear") for column in table.T]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *profiles)
    ranges = np.r_[2 * ranges[0] - ranges[1], ranges, 2 * ranges[-1] - ranges[-2]]
    room = _COLUMN_SHARE * np.minimum(np.diff(ranges)[:-1], np.diff(ranges)[1:])

    def speed(x: Float[Array, "2"], y: Any) -> Array:
        # The nearest column and its two neighbours, which past the table's ends repeat its last.
        k = jnp.searchsorted(
            jnp.asarray((ranges[1:-2] + ranges[2:-1]) / 2), x[0], method="compare_all"
        )
        three = (jnp.clip(k + j, 0, len(profiles) - 1) for j in (-1, 0, 1))
        before, here, after = (stacked._of_column((j,), x[1]) for j in three)
        left, middle, right = jax.lax.dynamic_slice_in_dim(jnp.asarray(ranges), k, 3)
        d = x[0] - middle
        share = smooth_step((d / jnp.asarray(room)[k] + 1) / 2)
        return here + d * (
            share * (after - here) / (right - middle)
            + (1 - share) * (here - before) / (middle - left)
        )

    return speed


def _attenuation(env: EnvFile, speed: PointFunction) -> Any:
    depths, losses = env.column.T[[0, 4]]
    if env.volume == " " and (not losses.any() or env.unit in "WQL" and not np.ptp(losses)):
        return float(absorption.per_wavelength(losses[0], env.unit, 1.0, 1.0))
    if env.unit == "Q":
        env, losses = env._replace(unit="W"), absorption.per_wavelength(losses, "Q", 1.0, 1.0)
    # A `Profile` is a curve of positive values.
    lift = losses.max() or 1.0
    curve = (
        Profile(depths, losses + lift, interpolation="linear")
        if np.ptp(losses)
        else lambda z: losses[0] + lift
    )

    def loss(x: Array, y: Array, frequency: Array) -> Array:
        c = speed(x, y)
        own = absorption.per_wavelength(
            jnp.maximum(curve(x[1]) - lift, 0), env.unit, c, frequency, env.power
        )
        return own + _absorbed(env, c, frequency)

    return loss


def _absorbed(env: EnvFile, speed: Any, frequency: Any) -> Any:
    """What the water itself absorbs, in dB per wavelength."""
    law = {"T": absorption.thorp, "F": absorption.francois_garrison}.get(env.volume)
    return law(frequency / 1000, *env.volume_values) / 1000 * speed / frequency if law else 0


def _material(env: EnvFile, side: Side, suffix: str) -> Any:
    density = env.column[0, 3]
    if side.kind == "A":
        _, speed, shear, own, loss, shear_loss = side.values
        pairs = (loss, speed), (shear_loss, shear)
        losses = (
            absorption.per_wavelength(a, env.unit, c, env.frequency, env.power)
            + _absorbed(env, c, env.frequency)
            for a, c in pairs
        )
        loss, shear_loss = map(float, losses)
        return HalfSpace(speed, own / density, loss, shear, shear_loss)
    if side.kind == "G":
        ratio, own, loss = absorption.sediment(side.values[1])
        speed = ratio * _USUAL_SPEED
        return HalfSpace(
            speed, own / density, float(absorption.per_wavelength(loss, "F", speed, 1))
        )
    if side.kind == "F":
        return companions.read_reflection(env.path, suffix, "a table of reflection coefficients")
    return {"V": "soft", "R": "rigid"}[side.kind]


def _boundaries(env: EnvFile) -> tuple[list[Boundary], np.ndarray]:
    """The walls, and the span of depths that they reach."""
    found, reached = [], []
    kinds = (Surface, ".ati", ".trc", "surface"), (Seabed, ".bty", ".brc", "bed")
    for side, depth, (kind, shape, table, name) in zip(
        (env.top, env.bottom), env.column[[0, -1], 0], kinds, strict=True
    ):
        depth, depths = (
            companions.read_wall(env.path, shape, f"a shaped {name}")
            if side.shaped
            else (depth, [depth])
        )
        found.append(kind(depth, _material(env, side, table)))
        reached.append(depths)
    return found, np.array([np.min(reached[0]), np.max(reached[1])])


def _pattern(env: EnvFile, depth: float, speed: float) -> Callable[..., Any] | None:
    low, high = np.radians(env.angles[[0, -1]])
    table = companions.read_pattern(env.path) if env.shaded else None
    whole = high - low >= 2 * np.pi * (1 - 1e-9)
    if whole and table is None and env.run != "semicoherent":
        return None
    edge = min(_EDGE_SHARE * (high - low) or np.inf, np.radians(_WIDEST_EDGE))

    def pattern(e: Float[Array, "2"]) -> Array:
        angle = jnp.arctan2(e[1], e[0])
        off = abs(jnp.remainder(angle - (low + high) / 2 + np.pi, 2 * np.pi) - np.pi)
        weight = 1.0 if whole else smooth_step(((high - low) / 2 - off) / edge + 0.5)
        if table is not None:
            weight *= jnp.interp(angle, *table)
        if env.run == "semicoherent":
            # The source and its image in the surface, whose two rays are then counted apart.
            weight *= 2**0.5 * abs(jnp.sin(2 * np.pi * env.frequency / speed * depth * e[1]))
        return jnp.asarray(weight)

    return pattern


def _receivers(env: EnvFile) -> Any:
    axes = env.ranges, env.depths
    if env.paired:
        return np.column_stack(axes)
    if all(np.ptp(x) > 0 and np.allclose(np.diff(x), np.diff(x)[0], 1e-9, 0) for x in axes):
        return Grid([x[[0, -1]] for x in axes], [len(x) for x in axes])
    return mesh(axes)


def read_env(path: str | os.PathLike[str]) -> Environment:
    """Read a Bellhop `.env` file for two dimensions, with the files that it calls for.

    Those are `.bty`, `.ati`, `.ssp`, `.sbp`, `.brc` and `.trc`. Options that only steer Bellhop's
    numerics are listed in `.ignored`. Physics that jaxgb lacks is refused by name.

    Args:
        path: The file.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    env = parse_env(path)
    boundaries, span = _boundaries(env)
    speed, geometry = _speed(env, span), "cartesian" if env.line else "cylindrical"
    attenuation, problems = _attenuation(env, speed), []
    for depth in env.sources.tolist():
        if not span[0] <= depth <= span[1]:
            raise ValueError(
                f"{path}: the source at the depth {depth:g} m is outside the water, which goes "
                f"from {span[0]:g} to {span[1]:g} m."
            )
        source = Source(
            (0, depth), pattern=_pattern(env, depth, np.interp(depth, *env.column.T[:2]))
        )
        problems.append(
            Problem(
                speed, source, boundaries=boundaries, geometry=geometry, attenuation=attenuation
            )
        )
    title = "".join(c if c.isprintable() else " " for c in env.title).strip()
    heard = env.ranges, env.depths, _receivers(env)
    return Environment(
        title, tuple(problems), env.frequency, *heard, env.run, env.angles, env.ignored
    )
