"""A Bellhop `.env` file as problems."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.boundaries import Boundary
from ..model.problem import Problem
from ..model.source import Source
from ..model.windows import Grid
from ..numerics.intervals import padded_rows
from ..numerics.points import mesh
from ..numerics.special import smooth_step
from ..runtime.checks import warn
from ..runtime.display import Report, Table
from . import companions
from .contents import EnvFile
from .env_file import parse_env
from .sides import read_sides
from .water_column import water_attenuation, water_speed

# A fan's edge is rounded over this fraction of its width, and at most this many degrees: a sharp
# one would need a vast lattice, and diffraction blurs it more.
_EDGE_FRACTION = 0.02
_WIDEST_EDGE = 1.0
# Numbers that differ by this fraction are equal but for the rounding of their conversion.
_RTOL = 1e-9
# Files often end the box just short of the last receiver. Up to this fraction needs no warning.
_BOX_MARGIN = 0.01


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
        ignored: What has no effect: the options of Bellhop's numerics, and what it never uses.
        box: The range and the depth at which Bellhop ends a ray.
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
    box: tuple[float, float] = (np.inf, np.inf)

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


def _pattern(env: EnvFile, depth: float) -> Callable[..., Any] | None:
    """The fan, times the `.sbp` file's table, times Lloyd's mirror for a semicoherent run."""
    low, high = np.radians(env.fan.span)
    middle, width = (low + high) / 2, high - low
    table = None
    if env.has_pattern:
        table = list(map(padded_rows, _extrapolated(*companions.read_pattern(env.path))))
    is_whole = width >= 2 * np.pi * (1 - _RTOL)
    if is_whole and table is None and env.run != "semicoherent":
        return None
    edge = min(_EDGE_FRACTION * width or np.inf, np.radians(_WIDEST_EDGE))
    speed = np.interp(depth, env.water.columns.depth, env.water.columns.speed)

    def pattern(e: Float[Array, "2"]) -> Array:
        # Angles count as the fan counts them, be that from −180° or from 0.
        offset = jnp.remainder(jnp.arctan2(e[1], e[0]) - middle + np.pi, 2 * np.pi) - np.pi
        weight = 1.0 if is_whole else smooth_step((width / 2 - abs(offset)) / edge + 0.5)
        if table is not None:
            weight *= jnp.maximum(jnp.interp(middle + offset, *table), 0)
        if env.run == "semicoherent":
            # The source and its image in the surface, whose two rays are then counted apart.
            weight *= 2**0.5 * abs(jnp.sin(2 * np.pi * env.frequency / speed * depth * e[1]))
        return jnp.asarray(weight)

    return pattern


def _extrapolated(angles: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bellhop continues a pattern's first and last segments, here for two more turns."""
    reach = 4 * np.pi * np.array([-1, 1])
    beyond = amplitudes[[0, -1]] + reach * (np.diff(amplitudes) / np.diff(angles))[[0, -1]]
    angles = np.r_[angles[0] + reach[0], angles, angles[-1] + reach[1]]
    return angles, np.r_[beyond[0], amplitudes, beyond[1]]


def _source(env: EnvFile, depth: float, boundaries: list[Boundary]) -> tuple[Source, list[str]]:
    """The source, and what to warn of. Bellhop traces no ray from one on or beyond a boundary."""
    top, bottom = (each._depth_at(0.0) for each in boundaries)
    wet_depth = min(max(depth, top), bottom)
    strength, notices = 1, []
    if wet_depth != depth:
        strength = 0
        notices.append(
            f"The source at the depth {depth:g} m is outside the water, which goes from {top:g} to "
            f"{bottom:g} m there. As in Bellhop it is silent, and the loss is infinite. Move it."
        )
    elif depth in (top, bottom):
        is_soft = boundaries[depth == bottom].material == "soft"
        strength = 0 if is_soft else 1
        notices.append(
            f"The source at the depth {depth:g} m is on a soft boundary, so it is silent, and the "
            "loss is infinite. Move it into the water."
            if is_soft
            else f"The source at the depth {depth:g} m is on a boundary. Bellhop traces no ray "
            "from there, but jaxgb gives its field."
        )
    return Source((0, wet_depth), strength=strength, pattern=_pattern(env, wet_depth)), notices


def _receivers(ranges: np.ndarray, depths: np.ndarray, paired: bool) -> Any:
    axes = ranges, depths
    if paired:
        return np.column_stack(axes)
    if all(np.ptp(x) > 0 and np.allclose(np.diff(x), np.diff(x)[0], _RTOL, 0) for x in axes):
        return Grid([x[[0, -1]] for x in axes], [len(x) for x in axes])
    return mesh(axes)


def read_env(path: str | os.PathLike[str]) -> Environment:
    """Read a Bellhop `.env` file for two dimensions, with the files that it calls for.

    Those are `.bty`, `.ati`, `.ssp`, `.sbp`, `.brc` and `.trc`. What has no effect is listed in
    `.ignored`. Where Bellhop would change the file's meaning, as by moving a receiver into the
    water, jaxgb does the same and warns.

    Args:
        path: The file.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    env = parse_env(path)
    boundaries, notices = read_sides(env)
    notices, ignored = [*env.notices, *notices], list(env.ignored)
    tables = [each.depth[1] if isinstance(each.depth, tuple) else each.depth for each in boundaries]
    span = np.array([np.min(tables[0]), np.max(tables[1])])
    if span[0] >= span[1]:
        raise ValueError(f"{path}: there is no water between the surface, the bed and the box.")
    speed = water_speed(env, span)
    attenuation = water_attenuation(env.water, speed)

    problems = []
    for depth in env.source_depths.tolist():
        source, remarks = _source(env, depth, boundaries)
        notices += remarks
        problems.append(
            Problem(
                speed,
                source,
                boundaries=boundaries,
                geometry="cartesian" if env.line_source else "cylindrical",
                attenuation=attenuation,
            )
        )

    top, bottom = env.water.rows[0].depth, env.water.rows[-1].depth
    depths = np.clip(env.depths, top, bottom)
    if moved := np.count_nonzero(depths != env.depths):
        ignored.append("receiver depths outside the water, which are moved to its edge")
        notices.append(
            f"{moved} of the receiver depths are outside the water, which goes from {top:g} to "
            f"{bottom:g} m. As in Bellhop, they are moved to its edge."
        )
    if env.run != "rays":
        ignored.append(f"the range of the box, {env.box[0] / 1000:g} km")
        if abs(env.ranges).max() > env.box[0] * (1 + _BOX_MARGIN):
            notices.append(
                f"Bellhop's rays end at the box, at {env.box[0] / 1000:g} km, and it gives nothing "
                "for the receivers beyond. jaxgb gives their field."
            )
    for notice in notices:
        warn(f"{path}: {notice}")
    return Environment(
        title="".join(c if c.isprintable() else " " for c in env.title).strip(),
        problems=tuple(problems),
        frequency=env.frequency,
        ranges=env.ranges,
        depths=depths,
        receivers=_receivers(env.ranges, depths, env.paired),
        run=env.run,
        angles=env.fan.angles,
        ignored=tuple(ignored),
        box=env.box,
    )
