"""`read_env`, which makes a problem for each source of a Bellhop `.env` file.

`env_file` parses the text, `water_column` gives the medium, and `sides` the boundaries. This module
adds the sources and the receivers, and warns where the file does not mean what it seems to.
"""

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

# A fan's edge is rounded over this fraction of its width. A sharp edge would need a vast number of
# rays, and diffraction blurs it more than this.
_EDGE_FRACTION = 0.02
# The rounding of a wide fan's edge is kept to this many degrees.
_MAX_EDGE_DEGREES = 1.0
# A beam pattern is extrapolated by two whole turns, which covers any angle that a fan can have.
_PATTERN_EXTENSION = 4 * np.pi
# Numbers that differ by this fraction are equal but for the rounding of their conversion.
_ROUNDING_RTOL = 1e-9
# Files often end the box just short of the last receiver. Up to this fraction needs no warning.
_BOX_MARGIN = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Environment(Report):
    """What a Bellhop `.env` file describes, in metres.

    Attributes:
        title: The file's title.
        problems: One problem for each source depth. They have no uncertain inputs, but
            `Problem.replace` can add some.
        frequency: The frequency, in hertz.
        ranges: The receivers' ranges.
        depths: The receivers' depths.
        receivers: The receivers, as a `Grid` or as points. On them `field` has the shape (ranges,
            depths), or if the file pairs each range with one depth, (ranges,).
        run: "coherent", "incoherent", "semicoherent", "rays", "eigenrays" or "arrivals".
        angles: The take-off angles, in degrees downward. The source's `pattern` is a window on
            their span, times any `.sbp` table, and for a semicoherent run, Lloyd's mirror.
        ignored: What jaxgb does not take from the file: the options of Bellhop's numerics, such as
            its step, and values that Bellhop reads but does not use, such as a roughness. It also
            notes receivers that were moved into the water, which does change their results.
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
        """The problem of a file that has only one source depth."""
        if len(self.problems) > 1:
            raise ValueError(
                f"The file has {len(self.problems)} source depths. Pick one of `.problems`."
            )
        return next(iter(self.problems))

    def _table(self) -> Table:
        def describe(positions: Any) -> str:
            if len(positions) == 1:
                return f"{positions[0]:g} m"
            return f"{len(positions):,}, from {positions[0]:g} to {positions[-1]:g} m"

        source_depths = [problem.waves[0].position[1] for problem in self.problems]
        rows = [
            ["run", self.run],
            ["frequency", f"{self.frequency:g} Hz"],
            ["source depths", describe(source_depths)],
            ["receiver ranges", describe(self.ranges)],
            ["receiver depths", describe(self.depths)],
            ["ignored", "; ".join(self.ignored)],
        ]
        return Table(self.title, rows)


def read_env(path: str | os.PathLike[str]) -> Environment:
    """Read a Bellhop `.env` file for two dimensions, with the files that it calls for.

    Those are `.bty`, `.ati`, `.ssp`, `.sbp`, `.brc` and `.trc`. What has no effect is listed in
    `.ignored`. Where Bellhop would change the file's meaning, as by moving a receiver into the
    water, jaxgb does the same and warns.

    Args:
        path: The file.

    Returns:
        A problem for each source depth, with the file's frequency, receivers and run type.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    env = parse_env(path)
    boundaries, boundary_notices = read_sides(env)
    problems, source_notices = _make_problems(env, boundaries)
    notices = [*env.notices, *boundary_notices, *source_notices]
    ignored = list(env.ignored)

    top = env.water.rows[0].depth
    bottom = env.water.rows[-1].depth
    depths = np.clip(env.depths, top, bottom)
    moved_count = np.count_nonzero(depths != env.depths)
    if moved_count:
        ignored.append("receiver depths outside the water, which are moved to its edge")
        notices.append(
            f"{moved_count} of the receiver depths are outside the water, which goes from {top:g} "
            f"to {bottom:g} m. As in Bellhop, they are moved to its edge."
        )
    if env.run != "rays":
        box_range = env.box[0]
        ignored.append(f"the range of the box, {box_range / 1000:g} km")
        if abs(env.ranges).max() > box_range * (1 + _BOX_MARGIN):
            notices.append(
                f"Bellhop's rays end at the box, at {box_range / 1000:g} km, and it gives nothing "
                "for the receivers beyond. jaxgb gives their field."
            )
    for notice in notices:
        warn(f"{path}: {notice}")

    # A control character in the title must not reach the user's terminal.
    title = "".join(character if character.isprintable() else " " for character in env.title)
    return Environment(
        title=title.strip(),
        problems=tuple(problems),
        frequency=env.frequency,
        ranges=env.ranges,
        depths=depths,
        receivers=_make_receivers(env.ranges, depths, paired=env.paired),
        run=env.run,
        angles=env.fan.angles,
        ignored=tuple(ignored),
        box=env.box,
    )


def _make_problems(env: EnvFile, boundaries: list[Boundary]) -> tuple[list[Problem], list[str]]:
    """Return a problem for each source depth, and the warnings about the sources."""
    # A boundary's depth is one number, or a table of (ranges, depths).
    surface_depths, seabed_depths = (
        boundary.depth[1] if isinstance(boundary.depth, tuple) else boundary.depth
        for boundary in boundaries
    )
    span = np.array([np.min(surface_depths), np.max(seabed_depths)])
    if span[0] >= span[1]:
        raise ValueError(
            f"{env.path}: there is no water between the surface, the seabed and the box."
        )
    speed = water_speed(env, span)
    attenuation = water_attenuation(env.water, speed)
    geometry = "cartesian" if env.line_source else "cylindrical"

    problems = []
    notices = []
    for depth in env.source_depths.tolist():
        source, source_notices = _make_source(env, depth, boundaries)
        notices += source_notices
        problems.append(
            Problem(
                speed, source, boundaries=boundaries, geometry=geometry, attenuation=attenuation
            )
        )
    return problems, notices


def _make_source(
    env: EnvFile, depth: float, boundaries: list[Boundary]
) -> tuple[Source, list[str]]:
    """Return the source at this depth, and the warnings about it.

    Bellhop traces no ray from a source that is on or beyond a boundary.
    """
    surface, seabed = boundaries
    top = surface._depth_at(0.0)
    bottom = seabed._depth_at(0.0)
    depth_in_water = min(max(depth, top), bottom)
    strength = 1
    notices = []
    if depth_in_water != depth:
        strength = 0
        notices.append(
            f"The source at the depth {depth:g} m is outside the water, which goes from {top:g} to "
            f"{bottom:g} m there. As in Bellhop it is silent, and the loss is infinite. Move it."
        )
    elif depth in (top, bottom):
        boundary = seabed if depth == bottom else surface
        if boundary.material == "soft":
            strength = 0
            notices.append(
                f"The source at the depth {depth:g} m is on a soft boundary, so it is silent, and "
                "the loss is infinite. Move it into the water."
            )
        else:
            notices.append(
                f"The source at the depth {depth:g} m is on a boundary. Bellhop traces no ray "
                "from there, but jaxgb gives its field."
            )
    pattern = _make_pattern(env, depth_in_water)
    return Source((0, depth_in_water), strength=strength, pattern=pattern), notices


def _make_pattern(env: EnvFile, depth: float) -> Callable[..., Any] | None:
    """Return the source's amplitude as a function of the direction, or None if it is uniform.

    It is the product of a window on the fan of take-off angles, the table of any `.sbp` file, and
    for a semicoherent run, Lloyd's mirror.
    """
    first_angle, last_angle = np.radians(env.fan.span)
    middle = (first_angle + last_angle) / 2
    width = last_angle - first_angle
    table = None
    if env.has_pattern:
        angles, amplitudes = _extrapolate_pattern(*companions.read_pattern(env.path))
        # Padding lets tables of nearby sizes share compiled code.
        table = [padded_rows(angles), padded_rows(amplitudes)]
    is_full_circle = width >= 2 * np.pi * (1 - _ROUNDING_RTOL)
    if is_full_circle and table is None and env.run != "semicoherent":
        return None
    # A fan of one angle has no width, and gets the widest edge.
    edge = min(_EDGE_FRACTION * width or np.inf, np.radians(_MAX_EDGE_DEGREES))
    speed = np.interp(depth, env.water.columns.depth, env.water.columns.speed)

    def pattern(e: Float[Array, "2"]) -> Array:
        # The angle from the fan's middle is wrapped to ±180°. So `middle + offset` is in the file's
        # own range of angles, whether that is −180° to 180° or 0° to 360°.
        offset = jnp.remainder(jnp.arctan2(e[1], e[0]) - middle + np.pi, 2 * np.pi) - np.pi
        weight = 1.0 if is_full_circle else smooth_step((width / 2 - abs(offset)) / edge + 0.5)
        if table is not None:
            weight *= jnp.maximum(jnp.interp(middle + offset, *table), 0)
        if env.run == "semicoherent":
            # The source and its image in the surface give 2·|sin(k·depth·sin θ)|. The direct and
            # the reflected ray are then counted separately, so each gets half of the intensity.
            wavenumber = 2 * np.pi * env.frequency / speed
            weight *= 2**0.5 * abs(jnp.sin(wavenumber * depth * e[1]))
        return jnp.asarray(weight)

    return pattern


def _extrapolate_pattern(
    angles: Float[np.ndarray, " rows"], amplitudes: Float[np.ndarray, " rows"]
) -> tuple[np.ndarray, np.ndarray]:
    """Add a row far beyond each end, since Bellhop continues the first and last segments."""
    offsets = _PATTERN_EXTENSION * np.array([-1, 1])
    end_slopes = (np.diff(amplitudes) / np.diff(angles))[[0, -1]]
    outer_amplitudes = amplitudes[[0, -1]] + offsets * end_slopes
    return (
        np.r_[angles[0] + offsets[0], angles, angles[-1] + offsets[1]],
        np.r_[outer_amplitudes[0], amplitudes, outer_amplitudes[1]],
    )


def _make_receivers(ranges: np.ndarray, depths: np.ndarray, *, paired: bool) -> Any:
    """Return a `Grid` if both axes are evenly spaced, and otherwise an array of points."""
    axes = ranges, depths
    if paired:
        return np.column_stack(axes)
    if all(_is_evenly_spaced(axis) for axis in axes):
        return Grid([axis[[0, -1]] for axis in axes], [len(axis) for axis in axes])
    return mesh(axes)


def _is_evenly_spaced(axis: np.ndarray) -> bool:
    steps = np.diff(axis)
    return np.ptp(axis) > 0 and np.allclose(steps, steps[0], rtol=_ROUNDING_RTOL, atol=0)
