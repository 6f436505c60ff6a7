"""The routes between two points that could be the quickest, by dynamic programming on a lattice.

The lattice has elliptic coordinates, whose foci are the two points, a length L apart:

    x = middle − (L/2)·cosh|η|·cos ξ·axis + (L/2)·sinh|η|·sin ξ·η/|η|.

A route has ξ rising from 0 to π, and the vector η, across the axis, is free. So the lattice has the
pair's own scale, is finest at its ends, and lets a route set off sideways or somewhat backward.

One sweep from each end gives the least time through every node. Each valley of that time is a
route. The lattice cannot tell apart two routes within about a percent, so all such are returned.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...numerics.matrices import AnyArray, dot, total
from ...scene.medium import Medium
from .spans import norm, normals_of, slowness, unit

# The lattice reaches to the routes that are at most this many times as long as the straight one,
# which is 0.87·L to each side. Bending may go further.
MAX_DETOUR = 2.0
# In a uniform medium it still has some width: 0.02·L to each side.
_MIN_DETOUR = 1.001
# Nodes this many apart, in a column, may belong to different routes.
_DISTINCT_NODES = 1.5
# On a fine lattice, a route drifts from its valley by up to this fraction of the half-width.
_DISTINCT_FRACTION = 0.025
# A node that was moved into the water is slower by this, per length L that it was moved. Of the
# many that land on one stretch of a boundary, the nearest is then chosen.
_DRY_PENALTY = 0.01
# The zigzag that a parabola removes is at most this fraction of a step's time.
_MAX_GAIN = 0.1
# A delay that is too small to matter, and large enough for float32.
_TIE_BREAK = 1e-6


class SearchSize(NamedTuple):
    """
    Attributes:
        columns: The steps in ξ.
        half_width: The nodes on each side of the axis, in each direction.
        directions: Those across the axis. With one, the lattice is the vertical plane through it.
        max_shift: The most nodes by which a route moves across, in one step.
        routes: The most that are returned.
        probes_flats: Whether a flat valley gives routes beside its lowest one.
    """

    columns: int
    half_width: int
    directions: int
    max_shift: int
    routes: int
    probes_flats: bool

    @property
    def nodes(self) -> int:
        return (self.columns + 1) * (2 * self.half_width + 1) ** self.directions

    def offsets(self, most: int) -> Int[np.ndarray, "directions offsets"]:
        """The square of all steps of up to `most` nodes, row by row."""
        return np.indices([2 * most + 1] * self.directions).reshape(self.directions, -1) - most

    def flatten(self, offsets: Int[AnyArray, "directions ..."]) -> Int[AnyArray, "..."]:
        """How far apart such nodes are in the list of a column's nodes."""
        return functools.reduce(lambda high, low: high * (2 * self.half_width + 1) + low, offsets)


class Routes(NamedTuple):
    """The best comes first, and has that `time`. `delay` is the fraction by which one is slower."""

    corners: Float[AnyArray, "n columns+1 routes pairs"]
    delay: Float[AnyArray, "routes pairs"]
    time: Float[AnyArray, " pairs"]


def elliptic_position(
    source: Float[Array, "n pairs"],
    receiver: Float[Array, "n pairs"],
    eta: Float[Array, "directions rows nodes pairs"],
) -> Callable[[Array], Float[Array, "n rows nodes pairs"]]:
    """x as a function of ξ, at these η."""
    half_chord, size = (receiver - source) / 2, norm(eta)
    normals = normals_of(unit(half_chord))[: len(eta)] * norm(half_chord)[None, None]
    across = dot(normals[:, :, None, None], (unit(eta) * jnp.sinh(size)[None])[:, None])
    start, half_chord = source[:, None, None], half_chord[:, None, None]
    along = half_chord * jnp.cosh(size)[None]
    return lambda xi: start + (half_chord - along * jnp.cos(xi)) + across * jnp.sin(xi)


def find_routes(
    medium: Medium,
    size: SearchSize,
    max_speed: Float[Array, ""],
    source: Float[Array, "n pairs"],
    receiver: Float[Array, "n pairs"],
) -> Routes:
    """`max_speed` is the highest anywhere, which bounds how far a quick route can stray."""
    length = jnp.where((distance := norm(receiver - source)) > 0, distance, 1)
    xi = jnp.linspace(0, np.pi, size.columns + 1, dtype=source.dtype)
    spacing = _reach(medium, xi, max_speed / length, source, receiver) / size.half_width
    index = jnp.asarray(size.offsets(size.half_width), source.dtype)
    position = elliptic_position(
        source, receiver, index[:, None, :, None] * spacing[None, None, None]
    )

    def column(xi: Array) -> tuple[Array, Array, Array]:
        """In units of L and of `max_speed`, where float32 has digits to spare."""
        wet = medium.into_water(x := position(xi)[:, 0])
        penalty = 1 + _DRY_PENALTY * abs(wet - x)[-1] / length[None]
        relative = (wet - source[:, None]) / length[None, None]
        slownesses = slowness(medium, wet) * max_speed * penalty
        return relative.astype("f"), slownesses.astype("f"), wet[-1] == x[-1]

    *nodes, is_wet = jax.lax.map(column, xi)
    both_ways = (jnp.concatenate([each, each[::-1]], -1) for each in nodes)
    times, shifts = _sweep(size, *both_ways)
    onward, backward = jnp.split(times, 2, -1)
    paths, delay = _valleys(size, onward + backward[::-1], shifts, spacing, is_wet)

    position = elliptic_position(source, receiver, paths * spacing[None, None, None])
    corners = medium.into_water(position(xi[None, :, None, None]))
    corners = corners.at[:, 0].set(source[:, None]).at[:, -1].set(receiver[:, None])
    return Routes(corners, delay, onward[-1, index.shape[1] // 2] * distance / max_speed)


def _reach(medium: Medium, xi: Array, rate: Array, source: Array, receiver: Array) -> Array:
    """The largest η of a route that could beat the straight one, whose time is T.

    Such a route is at least L·cosh η long, so cosh η ≤ T·rate, where rate = max_speed/L.
    """
    fractions = jnp.sin(xi / 2)[None, :, None] ** 2
    straight = medium.into_water(source[:, None] + fractions * (receiver - source)[:, None])
    slownesses = slowness(medium, straight)
    time = (norm(jnp.diff(straight, axis=1)) * (slownesses[1:] + slownesses[:-1]) / 2).sum(0)
    detour = jnp.nan_to_num(time * rate, nan=MAX_DETOUR)
    return jnp.arccosh(jnp.clip(detour, _MIN_DETOUR, MAX_DETOUR))


def _sweep(
    size: SearchSize,
    positions: Float[Array, "columns n nodes pairs"],
    slownesses: Float[Array, "columns nodes pairs"],
) -> tuple[Float[Array, "columns nodes pairs"], Float[Array, "columns directions nodes pairs"]]:
    """The least time from the middle of the first column, and the shift to the previous node.

    A column is one flat array, in which a shift is a slice. That is ten times as quick as slices
    of several axes.
    """
    columns, nodes, pairs = slownesses.shape
    offsets = size.offsets(size.max_shift).astype(np.int32)
    starts, in_row = size.flatten(offsets) * pairs, size.offsets(size.half_width)[-1].repeat(pairs)
    margin, count = starts.max(), nodes * pairs
    rows = [row.reshape(columns, count) for row in (slownesses, *positions.swapaxes(0, 1))]
    padded = [jnp.pad(row[:-1], [(0, 0), (margin, margin)]) for row in rows]

    def step(time: Array, given: tuple) -> tuple[Array, tuple[Array, Array]]:
        previous, (own_slowness, *own_position) = given
        previous = jnp.pad(time, margin, constant_values=np.inf), *previous

        def time_by(start: Array, along_row: Array) -> Array:
            time, earlier_slowness, *earlier_position = (
                jax.lax.dynamic_slice_in_dim(row, start, count, allow_negative_indices=False)
                for row in previous
            )
            edge = zip(earlier_position, own_position, strict=True)
            edge_length = jnp.sqrt(total((a - b) ** 2 for a, b in edge))
            time += edge_length * (earlier_slowness + own_slowness) / 2
            is_inside = abs(in_row.astype(np.int32) + along_row) <= size.half_width
            return jnp.where(is_inside & ~jnp.isnan(time), time, np.inf)

        options = jax.lax.map(lambda shift: time_by(*shift), (starts + margin, offsets[-1]))
        time, shift = _interpolated_minimum(size, options, time)
        return time, (time, shift)

    first = jnp.full_like(slownesses[0], np.inf).at[nodes // 2].set(0).ravel()
    times, shifts = jax.lax.scan(step, first, (padded, [row[1:] for row in rows]))[1]
    times = jnp.concatenate([first[None], times]).reshape(slownesses.shape)
    return times, jnp.pad(shifts, [(1, 0), (0, 0), (0, 0)]).reshape(columns, -1, nodes, pairs)


def _first_minimum(values: Float[Array, "rows count"]) -> tuple[Array, Int[Array, " count"]]:
    """The minimum of each column, and its row. On a CPU `argmin` takes several times as long."""
    least, rows = values.min(0), np.arange(len(values), dtype=values.dtype)[:, None]
    return least, jnp.where(values == least[None], rows, rows[-1:]).min(0).astype(np.int32)


def _interpolated_minimum(
    size: SearchSize, options: Float[Array, "shifts count"], previous: Float[Array, " count"]
) -> tuple[Float[Array, " count"], Float[Array, "directions count"]]:
    """The minimum over the square of shifts, and its place, by a parabola along each direction.

    Whole shifts alone would make a zigzag of any other direction, and add percents to its time.
    """
    (least, best), choices = _first_minimum(options), 2 * size.max_shift + 1
    count, gains, shifts = len(least), [], []
    for stride in [choices, 1][-size.directions :]:
        place = jax.lax.rem(jax.lax.div(best, np.int32(stride)), np.int32(choices))
        before, after = (
            options.ravel()
            .at[(best + side) * count + jnp.arange(count, dtype=np.int32)]
            .get(mode="clip")
            for side in (-stride, stride)
        )
        curvature = before + after - 2 * least
        has_vertex = (place > 0) & (place < choices - 1) & (curvature > 0) & (curvature < np.inf)
        offset = jnp.where(has_vertex, (before - after) / (2 * curvature), 0)
        gains.append(jnp.where(has_vertex, offset**2 * curvature / 2, 0))
        shifts.append(place - size.max_shift + offset)
    # Beside a much later time, as at a wall, a parabola dips too far.
    limit = _MAX_GAIN * (options[len(options) // 2] - previous)
    limit = jnp.where(limit < np.inf, limit, 0)
    return least - jnp.minimum(total(gains), limit), jnp.stack(shifts)


def _valleys(
    size: SearchSize,
    through: Float[Array, "columns nodes pairs"],
    shifts: Float[Array, "columns directions nodes 2*pairs"],
    spacing: Float[Array, " pairs"],
    is_wet: Bool[Array, "columns nodes pairs"],
) -> tuple[Float[Array, "directions columns routes pairs"], Float[Array, "routes pairs"]]:
    """The routes through the lowest valleys of the time `through` each node, and their delays."""
    columns, nodes, pairs = through.shape
    neighbours, index = size.flatten(size.offsets(1)), size.offsets(size.half_width).astype("f")
    margin = neighbours.max()
    padded = jnp.pad(through, [(0, 0), (margin, margin), (0, 0)], constant_values=np.inf)
    lowest = functools.reduce(jnp.minimum, (padded[:, k : k + nodes] for k in neighbours + margin))
    # Each column is compared with itself, since the lattice's error drifts from one to the next.
    delays = through / through.min(1, keepdims=True) - 1
    # In a uniform medium a node that is η off the route has the delay η²/2. A valley that is much
    # flatter than that may hold a second ray, too close to the first to show.
    is_flat = size.probes_flats & is_wet & (delays < (spacing**2).astype("f")[None, None])
    delays = jnp.where(((through <= lowest) | is_flat) & (delays < np.inf), delays, np.inf)
    # Among equals, as all the nodes of the best route are, that of the middle column is taken.
    delays += _TIE_BREAK * abs(np.linspace(-1, 1, columns, dtype="f"))[:, None, None]

    def next_route(delays: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        delay, column = _first_minimum(delays.min(1))
        node = _first_minimum(delays[column, :, np.arange(pairs)].T)[1]
        path = _follow(size, shifts, column, jnp.asarray(index)[:, node])
        gap = functools.reduce(jnp.maximum, abs(index[:, None, :, None] - path[:, :, None]))
        return jnp.where(
            gap <= max(_DISTINCT_NODES, _DISTINCT_FRACTION * size.half_width), np.inf, delays
        ), (path, delay)

    paths, delay = jax.lax.scan(next_route, delays, length=size.routes)[1]
    # Where the lattice has no route at all, the straight line is tried.
    paths = jnp.where(jnp.isfinite(delay)[:, None, None], paths, 0)
    return jnp.moveaxis(paths, 0, 2), delay.at[0].set(0)


def _follow(
    size: SearchSize,
    shifts: Float[Array, "columns directions nodes 2*pairs"],
    column: Int[Array, " pairs"],
    start: Float[Array, "directions pairs"],
) -> Float[Array, "directions columns pairs"]:
    """The route from a node to both ends. Each of the two sweeps counts from its own end."""
    columns = jnp.arange(len(shifts), dtype=np.int32)
    first = jnp.concatenate([column, size.columns - column])

    def step(place: Array, k: Array) -> tuple[Array, Array]:
        nearest = jnp.clip(jnp.round(place).astype(np.int32), -size.half_width, size.half_width)
        node = size.flatten(nearest + size.half_width)
        shift = shifts[k, :, node, np.arange(len(first))].T
        return place + jnp.where((k <= first)[None], shift, 0), place

    places = jax.lax.scan(step, jnp.tile(start, 2), columns, reverse=True)[1]
    to_source, to_receiver = jnp.split(places.swapaxes(0, 1), 2, -1)
    return jnp.where((columns[:, None] <= column[None])[None], to_source, to_receiver[:, ::-1])
