"""What marching rays have in common, what each of them carries, and how they start.

A `Course` is all that the rays share: their equations, their `Gates` and their `Bounds`. `Marchers`
is the state of each ray, of which the `Motion` is the part that is integrated. `depart` makes the
first state from a `Departure`.
"""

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
_GATE_PADDING_UNIT = 4096


class Gates(NamedTuple):
    """Surfaces at which rays pause: vertical lines, or spheres round the rays' origin.

    Attributes:
        edges: Their ascending `coordinate`s, padded with at least one infinity.
        are_spheres: Whether they are spheres.
    """

    edges: Float[AnyArray, " gates"]
    are_spheres: Bool[AnyArray, ""]

    @classmethod
    def at(cls, coordinates: Any = (), *, are_spheres: bool = False) -> "Gates":
        """Return gates at these ascending ranges or squared radii. By default there are none."""
        padding = np.full(_GATE_PADDING_UNIT - len(coordinates) % _GATE_PADDING_UNIT, np.inf)
        return cls(as_leaf(np.r_[coordinates, padding]), np.array(are_spheres))

    def coordinate(self, origin: AnyArray, x: AnyArray) -> AnyArray:
        """Return the range of x, or for spheres its squared distance from the `origin`.

        Unlike the distance, its square is smooth at the origin.
        """
        squared_distance = total((end - start) ** 2 for end, start in zip(x, origin, strict=True))
        return namespace(squared_distance).where(self.are_spheres, squared_distance, x[0])


class Bounds(NamedTuple):
    """How rays step, and where they stop.

    Attributes:
        size: The length against which an error in position counts.
        step_error: The maximum error of one step, in radians and as a fraction of `size`.
        max_step: The maximum length of a step.
        max_rise: The maximum distance by which a step may rise or fall.
        box: Stop a ray that leaves this box.
        escape_ranges: Stop a ray that heads out past either of these ranges, if it is so near the
            horizontal that nothing could turn it back.
        escape_sines: For each of those sides, the sine of the angle to the horizontal below which
            that is so.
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
    """All that the rays of one march share."""

    equations: Equations
    gates: Gates
    bounds: Bounds


class Status(enum.IntEnum):
    """What a ray is doing. The order matters: a ray has ended if its status is past `AT_GATE`."""

    MOVING = 0
    # It waits to be reflected.
    ON_BOUNDARY = 1
    # It waits to be read, and moves on at the start of the next leg.
    AT_GATE = 2
    # It has reached its end time.
    ARRIVED = 3
    # It has met one of the `Bounds`, has stalled, or is trapped on a row or a boundary.
    STOPPED = 4
    # No step is short enough, as where the speed is NaN.
    LOST = 5


class Motion(NamedTuple):
    """The parts of a ray's state, as `Equations.rate` takes them. Each is a list of rows.

    The spread and the tilt make the ray's *frame*. They are empty if the equations have none.

    Attributes:
        position: The position q.
        heading: The unit vector e along the ray.
        normal: In 3D, one of the two normals to the heading.
        spread: ξ = ∂q/∂θ across the ray, for the take-off angles θ.
        tilt: η = ∂p/∂θ across the ray, for the slowness p.
        loss: ∫attenuation dt at each of the `loss_frequencies`, if there are any.
    """

    position: Parts
    heading: Parts
    normal: Parts
    spread: Parts
    tilt: Parts
    loss: Parts

    def rate(self, equations: Equations) -> "Motion":
        """Return the derivative of every part in time."""
        parts, structure = jax.tree.flatten(self)
        return structure.unflatten(equations.rate(parts))

    @property
    def normals(self) -> list[Parts]:
        """The n − 1 unit normals to the heading."""
        return matrices.normals(self.heading, self.normal)


def joined(rows: Parts) -> Float[AnyArray, "rows rays"]:
    """Return a vector of a `Motion`, such as its position, as one array."""
    return namespace(rows[0]).concatenate(rows)


def matrix_of(rows: Parts) -> Float[AnyArray, "across across rays"]:
    """Return the spread or the tilt of a `Motion` as one array."""
    return namespace(rows[0]).stack(rows)


class Tally(NamedTuple):
    """Counts that measure a ray's work, and tell whether it is trapped.

    Attributes:
        attempts: How many steps it has attempted.
        rejections: How many of those were rejected.
        last_exit: The side at which it last left a cell: a boundary's index, or a larger number
            for a row of a table. It is −1 at first.
        returns: How often it has left a cell by the same side as the time before.
        idle: How many consecutive attempts have not moved it on.
    """

    attempts: Counts
    rejections: Counts
    last_exit: Counts
    returns: Counts
    idle: Counts


class Marchers(NamedTuple):
    """The state of each ray between two attempts at a step.

    Attributes:
        motion: The part that is integrated.
        origin: Where the ray started.
        first_speed: The wave speed there.
        speed: The wave speed where it is now.
        time: How long it has travelled.
        end_time: The time at which it stops.
        length: How far it has travelled.
        step: The maximum duration of its next attempt.
        gain: The product of its reflection coefficients.
        bounces: For each boundary, how often the ray has bounced off it.
        caustics: How many caustics it has passed.
        rows: For each of the `table_axes`, the index of the polynomial piece that it is in.
        gates_behind: How many gates have a lower coordinate than the ray.
        gate: The index of the last gate that it crossed.
        status: Its `Status`.
        tally: The counts of its attempts.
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
        """Whether each ray is moving, or has only paused at a boundary or a gate."""
        return self.status <= Status.AT_GATE


class Departure(NamedTuple):
    """Where rays start, their unit directions, and when they stop.

    A ray whose `end_time` is not positive never moves.
    """

    origin: Float[AnyArray, "n rays"]
    direction: Float[AnyArray, "n rays"]
    end_time: PerRay


def depart(course: Course, departure: Departure) -> Marchers:
    """Return the rays at time zero."""
    origin, _, end_time = departure
    medium = course.equations.medium
    gates = course.gates
    speed = medium.speeds(origin)
    zero = jnp.zeros_like(speed)
    int_zero = jnp.zeros(speed.shape, np.int32)
    motion = _initial_motion(course.equations, departure, speed)
    gate_coordinate = jax.lax.stop_gradient(gates.coordinate(origin, origin))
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
        bounces=[int_zero] * len(medium.boundaries),
        caustics=int_zero,
        rows=[[row_at(*axis) for axis in axes] for axes in table_axes(medium, origin)],
        gates_behind=jnp.searchsorted(gates.edges, gate_coordinate, side="right").astype(np.int32),
        gate=int_zero,
        status=jnp.where(end_time > 0, int_zero + Status.MOVING, int_zero + Status.ARRIVED),
        tally=Tally(
            attempts=int_zero,
            rejections=int_zero,
            last_exit=int_zero - 1,
            returns=int_zero,
            idle=int_zero,
        ),
    )


def _initial_motion(equations: Equations, departure: Departure, speed: PerRay) -> Motion:
    """Return the motion of rays that leave a point, where ξ = 0 and η = I/c."""

    def rows_of(vector: Array) -> Parts:
        return [row[None] for row in vector]

    identity_rows = np.eye(equations.dim - 1)[:, :, None] if equations.has_frame else []
    frequencies = equations.loss_frequencies
    return Motion(
        position=rows_of(departure.origin),
        heading=rows_of(departure.direction),
        normal=rows_of(matrices.any_normal(departure.direction)),
        spread=[jnp.zeros((len(row), len(speed))) for row in identity_rows],
        tilt=[row / speed[None] for row in identity_rows],
        loss=[] if frequencies is None else [jnp.zeros((len(frequencies), len(speed)))],
    )
