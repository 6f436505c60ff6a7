"""What marching rays have in common, what each of them carries, and how it starts."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...numerics import matrices
from ...numerics.intervals import row_at
from ...numerics.matrices import AnyArray, namespace, total
from ...runtime.checks import as_leaf
from ...scene.pieces import table_axes
from ..equations import Equations, Parts

PerRay = Float[AnyArray, " rays"]
Counts = Int[AnyArray, " rays"]

# The gates are padded to a multiple of this, so that most sets of receivers share compiled code.
_GATES_UNIT = 4096


class Gates(NamedTuple):
    """Surfaces at which rays pause: vertical lines, or spheres round the rays' origin.

    Attributes:
        edges: Their ascending `coordinate`s, padded with infinity.
    """

    edges: Float[AnyArray, " gates"]
    are_spheres: Bool[AnyArray, ""]

    @classmethod
    def at(cls, coordinates: Any = (), *, are_spheres: bool = False) -> "Gates":
        padding = np.full(_GATES_UNIT - len(coordinates) % _GATES_UNIT, np.inf)
        return cls(as_leaf(np.r_[coordinates, padding]), np.array(are_spheres))

    def coordinate(self, origin: AnyArray, x: AnyArray) -> AnyArray:
        """The range, or the squared distance from the origin, which is smooth there too."""
        squared_distance = total((a - b) ** 2 for a, b in zip(x, origin, strict=True))
        return namespace(squared_distance).where(self.are_spheres, squared_distance, x[0])


class Bounds(NamedTuple):
    """How rays step, and where they stop.

    Attributes:
        size: The length against which an error in position counts.
        step_error: The most for one step, in radians and in `size`s.
        max_step, max_rise: The longest step, and the most that it may rise or fall.
        box: Stop a ray that leaves it.
        escape_ranges, escape_sines: Stop a ray that heads out past either of these ranges, if the
            sine of its angle to the horizontal is under that side's. Nothing could turn it back.
        max_length: Stop a ray that has gone this far.
        min_amplitude: Stop a ray once the product of its reflection coefficients falls below this.
    """

    size: Float[AnyArray, ""]
    step_error: Float[AnyArray, ""]
    max_step: Float[AnyArray, ""]
    max_rise: Float[AnyArray, ""]
    box: Float[AnyArray, "n 2"]
    escape_ranges: Float[AnyArray, "2"]
    escape_sines: Float[AnyArray, "2"]
    max_length: Float[AnyArray, ""]
    min_amplitude: Float[AnyArray, ""]


class Course(NamedTuple):
    equations: Equations
    gates: Gates
    bounds: Bounds


class Status(enum.IntEnum):
    MOVING = 0
    # It waits to be reflected.
    ON_BOUNDARY = 1
    AT_GATE = 2
    # Its time is up.
    ARRIVED = 3
    # It has met one of the `Bounds`, or is trapped on a row or a boundary.
    STOPPED = 4
    # No step is short enough, as where the speed is NaN.
    LOST = 5


class Motion(NamedTuple):
    """The parts of a ray's state, as `Equations.rate` takes them. Each is a list of rows.

    Attributes:
        normal: In 3D, one of the two normals to the heading.
        spread, tilt: ∂q/∂θ and ∂p/∂θ across the ray, for the take-off angles θ, if it has a frame.
        loss: ∫attenuation dt at each of the `loss_frequencies`, if there are any.
    """

    position: Parts
    heading: Parts
    normal: Parts
    spread: Parts
    tilt: Parts
    loss: Parts

    def rate(self, equations: Equations) -> "Motion":
        parts, structure = jax.tree.flatten(self)
        return structure.unflatten(equations.rate(parts))

    @property
    def normals(self) -> list[Parts]:
        return matrices.normals(self.heading, self.normal)


def joined(rows: Parts) -> Float[AnyArray, "rows rays"]:
    """A vector of a `Motion` as one array."""
    return namespace(rows[0]).concatenate(rows)


def matrix_of(rows: Parts) -> Float[AnyArray, "across across rays"]:
    return namespace(rows[0]).stack(rows)


class Tally(NamedTuple):
    """Counts of a ray's attempts at a step.

    Attributes:
        last_exit: The side at which it last left a cell: a boundary's index, or more for a row.
        returns: How often it has left by that same side again.
        idle: How many attempts in a row have not moved it on.
    """

    attempts: Counts
    rejections: Counts
    last_exit: Counts
    returns: Counts
    idle: Counts


class Marchers(NamedTuple):
    """Rays between two attempts at a step.

    Attributes:
        origin, first_speed: Where each started, and the speed there.
        speed: That where it is now.
        step: The longest duration of the next attempt.
        gain: The product of the reflection coefficients.
        bounces: Off each boundary.
        rows: The piece of each of the `table_axes`.
        gates_behind: How many gates have a lower coordinate than the ray.
        gate: The index of the last that it crossed.
    """

    motion: Motion
    origin: Parts
    first_speed: PerRay
    speed: PerRay
    time: PerRay
    end_time: PerRay
    length: PerRay
    step: PerRay
    gain: Complex[AnyArray, " rays"]
    bounces: list[Counts]
    caustics: Counts
    rows: list[list[Counts]]
    gates_behind: Counts
    gate: Counts
    status: Counts
    tally: Tally

    @property
    def is_running(self) -> Bool[AnyArray, " rays"]:
        return self.status <= Status.AT_GATE


class Departure(NamedTuple):
    """A ray whose `end_time` is not positive never moves."""

    origin: Float[AnyArray, "n rays"]
    direction: Float[AnyArray, "n rays"]
    end_time: PerRay


def depart(course: Course, departure: Departure) -> Marchers:
    (origin, direction, end_time), equations = departure, course.equations
    speed = equations.medium.speeds(origin)
    zero, none = jnp.zeros_like(speed), jnp.zeros(speed.shape, np.int32)

    def rows_of(vector: Array) -> Parts:
        return [row[None] for row in vector]

    units = np.eye(equations.dim - 1)[: None if equations.has_frame else 0, :, None]
    frequencies = equations.loss_frequencies
    motion = Motion(
        position=rows_of(origin),
        heading=rows_of(direction),
        normal=rows_of(matrices.any_normal(direction)),
        spread=[jnp.zeros((len(unit), len(speed))) for unit in units],
        tilt=[unit / speed[None] for unit in units],
        loss=[] if frequencies is None else [jnp.zeros((len(frequencies), len(speed)))],
    )
    gate_coordinate = jax.lax.stop_gradient(course.gates.coordinate(origin, origin))
    return Marchers(
        motion=motion,
        origin=jax.lax.stop_gradient(motion.position),
        first_speed=jax.lax.stop_gradient(speed),
        speed=speed,
        time=zero,
        end_time=end_time,
        length=zero,
        step=jax.lax.stop_gradient(course.bounds.max_step / speed),
        gain=jnp.ones(speed.shape, complex),
        bounces=[none] * len(equations.medium.boundaries),
        caustics=none,
        rows=[[row_at(*axis) for axis in axes] for axes in table_axes(equations.medium, origin)],
        gates_behind=jnp.searchsorted(course.gates.edges, gate_coordinate, "right").astype(
            np.int32
        ),
        gate=none,
        status=jnp.where(end_time > 0, none + Status.MOVING, none + Status.ARRIVED),
        tally=Tally(attempts=none, rejections=none, last_exit=none - 1, returns=none, idle=none),
    )
