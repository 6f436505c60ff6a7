"""Find the routes between two points that could be the quickest, by dynamic programming.

The search runs on a lattice in elliptic coordinates, whose foci are the two points, L apart:

    x = middle − (L/2)·cosh|η|·cos ξ·axis + (L/2)·sinh|η|·sin ξ·η/|η|.

A route has ξ rising from 0 to π, and the vector η, across the axis, is free. So the lattice has the
pair's own scale, is finest at its ends, and lets a route set off sideways or somewhat backward. The
nodes at one ξ are a column. They form a line in a plane and a square in a volume, and are stored as
one flat list. A shift is the move across the axis, in nodes, from one column to the next.

`find_routes` makes one `_sweep` from each end, which gives the minimum time through every node.
Each valley of that time is a route. The lattice cannot tell apart two routes within about a
percent, so all such are returned.
"""

import functools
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
_MAX_DETOUR = 2.0
# In a uniform medium it still has some width: 0.02·L to each side.
_MIN_DETOUR = 1.001
# Nodes that are further apart than this, in a column, may belong to different routes.
_DISTINCT_NODES = 1.5
# On a fine lattice, a route drifts from its valley by up to this fraction of the half-width.
_DISTINCT_FRACTION = 0.025
# A node that was moved into the water is slower by this, per length L that it was moved. Of the
# many that land on one stretch of a boundary, the nearest is then chosen.
_OUTSIDE_PENALTY = 0.01
# The zigzag that a parabola removes is at most this fraction of a step's time.
_MAX_PARABOLA_GAIN = 0.1
# A delay that is too small to matter, and large enough for float32.
_TIE_BREAK = 1e-6


class SearchSize(NamedTuple):
    """The sizes of a search.

    Attributes:
        columns: The number of steps in ξ.
        half_width: The number of nodes on each side of the axis, in each direction.
        directions: The number of directions across the axis. With 1, the lattice is the vertical
            plane through it.
        max_shift: The maximum number of nodes by which a route moves across, in one step.
        routes: The number of routes that are returned.
        searches_flat_valleys: Whether a flat valley gives routes beside its lowest one.
    """

    columns: int
    half_width: int
    directions: int
    max_shift: int
    routes: int
    searches_flat_valleys: bool

    @property
    def nodes(self) -> int:
        """The number of nodes in the whole lattice."""
        return (self.columns + 1) * (2 * self.half_width + 1) ** self.directions

    def offsets(self, radius: int) -> Int[np.ndarray, "directions offsets"]:
        """Return all the offsets of up to `radius` nodes in each direction, row by row."""
        return np.indices([2 * radius + 1] * self.directions).reshape(self.directions, -1) - radius

    def flatten(self, offsets: Int[AnyArray, "directions ..."]) -> Int[AnyArray, "..."]:
        """Return how far apart nodes with these offsets are in a column's flat list."""
        row_length = 2 * self.half_width + 1
        return functools.reduce(lambda row, in_row: row * row_length + in_row, offsets)


class Routes(NamedTuple):
    """The routes of each pair, with the quickest first.

    Attributes:
        corners: Each route as a polyline from the source to the receiver.
        delay: The fraction by which it is slower than the first. It is infinite for a route that
            only fills the array.
        time: The travel time of the first route on the lattice.
    """

    corners: Float[AnyArray, "n columns+1 routes pairs"]
    delay: Float[AnyArray, "routes pairs"]
    time: Float[AnyArray, " pairs"]


class _Ellipses(NamedTuple):
    """The curves of constant η, each of which is half of an ellipse round the two points."""

    source: Float[Array, "n 1 1 pairs"]
    half_chord: Float[Array, "n 1 1 pairs"]
    major_axis: Float[Array, "n rows nodes pairs"]
    minor_axis: Float[Array, "n rows nodes pairs"]

    def at(self, xi: Array) -> Float[Array, "n rows nodes pairs"]:
        """Return the position x on each curve at this ξ."""
        on_axis = self.source + (self.half_chord - self.major_axis * jnp.cos(xi))
        return on_axis + self.minor_axis * jnp.sin(xi)


def _ellipses(
    source: Float[Array, "n pairs"],
    receiver: Float[Array, "n pairs"],
    eta: Float[Array, "directions rows nodes pairs"],
) -> _Ellipses:
    half_chord = (receiver - source) / 2
    eta_norm = norm(eta)
    # These normals have the length L/2.
    normals = normals_of(unit(half_chord))[: len(eta)] * norm(half_chord)[None, None]
    # `dot` sums over the first of the axes (directions, n, rows, nodes, pairs).
    minor_axis = dot(normals[:, :, None, None], (unit(eta) * jnp.sinh(eta_norm)[None])[:, None])
    source = source[:, None, None]
    half_chord = half_chord[:, None, None]
    major_axis = half_chord * jnp.cosh(eta_norm)[None]
    return _Ellipses(source, half_chord, major_axis=major_axis, minor_axis=minor_axis)


def find_routes(
    medium: Medium,
    size: SearchSize,
    max_speed: Float[Array, ""],
    source: Float[Array, "n pairs"],
    receiver: Float[Array, "n pairs"],
) -> Routes:
    """Return the routes that could be the quickest, for each pair.

    Args:
        medium: The speed and the boundaries.
        size: The sizes of the search.
        max_speed: The maximum speed anywhere, which bounds how far a quick route can stray.
        source: Where each pair's routes start.
        receiver: Where they end.
    """
    distance = norm(receiver - source)
    length_scale = jnp.where(distance > 0, distance, 1)
    xi = jnp.linspace(0, np.pi, size.columns + 1, dtype=source.dtype)
    max_eta = _max_eta(medium, xi, source=source, receiver=receiver, rate=max_speed / length_scale)
    eta_step = max_eta / size.half_width
    node_offsets = jnp.asarray(size.offsets(size.half_width), source.dtype)
    # The axes are (directions, 1, nodes, pairs): one row of curves serves every column.
    eta = node_offsets[:, None, :, None] * eta_step[None, None, None]
    lattice = _ellipses(source, receiver, eta)

    def sample_column(xi: Array) -> tuple[Array, Array, Array]:
        x = lattice.at(xi)[:, 0]
        in_water = medium.into_water(x)
        penalty = 1 + _OUTSIDE_PENALTY * abs(in_water - x)[-1] / length_scale[None]
        # In units of L and of `max_speed`, float32 has digits to spare.
        positions = (in_water - source[:, None]) / length_scale[None, None]
        slownesses = slowness(medium, in_water) * max_speed * penalty
        return positions.astype(np.float32), slownesses.astype(np.float32), in_water[-1] == x[-1]

    positions, slownesses, is_in_water = jax.lax.map(sample_column, xi)
    # The sweeps from the receivers run as further pairs, whose columns are in reverse.
    times, shifts = _sweep(
        size,
        jnp.concatenate([positions, positions[::-1]], -1),
        jnp.concatenate([slownesses, slownesses[::-1]], -1),
    )
    from_source, from_receiver = jnp.split(times, 2, -1)
    time_through = from_source + from_receiver[::-1]
    delays = _valley_delays(size, time_through, eta_step, is_in_water)
    route_offsets, route_delays = _lowest_routes(size, delays, shifts)

    route_ellipses = _ellipses(source, receiver, route_offsets * eta_step[None, None, None])
    # The axes are (n, columns, routes, pairs).
    corners = medium.into_water(route_ellipses.at(xi[None, :, None, None]))
    corners = corners.at[:, 0].set(source[:, None]).at[:, -1].set(receiver[:, None])
    middle_node = node_offsets.shape[1] // 2
    time = from_source[-1, middle_node] * distance / max_speed
    return Routes(corners=corners, delay=route_delays, time=time)


def _max_eta(medium: Medium, xi: Array, *, source: Array, receiver: Array, rate: Array) -> Array:
    """Return the maximum |η| of a route that could beat the straight one, whose time is T.

    Such a route is at least L·cosh η long, so cosh η ≤ T·rate, where `rate` is max_speed/L.
    """
    # On the axis, the column at ξ lies at the fraction sin²(ξ/2) of the distance.
    fractions = jnp.sin(xi / 2)[None, :, None] ** 2
    straight = medium.into_water(source[:, None] + fractions * (receiver - source)[:, None])
    slownesses = slowness(medium, straight)
    lengths = norm(jnp.diff(straight, axis=1))
    straight_time = (lengths * (slownesses[1:] + slownesses[:-1]) / 2).sum(0)
    detour = jnp.nan_to_num(straight_time * rate, nan=_MAX_DETOUR)
    return jnp.arccosh(jnp.clip(detour, _MIN_DETOUR, _MAX_DETOUR))


def _sweep(
    size: SearchSize,
    positions: Float[Array, "columns n nodes pairs"],
    slownesses: Float[Array, "columns nodes pairs"],
) -> tuple[Float[Array, "columns nodes pairs"], Float[Array, "columns directions nodes pairs"]]:
    """Return the minimum time to each node, and the shift to the node before it on that route.

    The routes start from the middle of the first column. The nodes and the pairs of a column are
    one flat array, in which a shift is a slice. That is ten times as quick as slices of several
    axes.
    """
    columns, nodes, pairs = slownesses.shape
    flat_size = nodes * pairs
    trial_shifts = size.offsets(size.max_shift).astype(np.int32)
    flat_shifts = size.flatten(trial_shifts) * pairs
    margin = flat_shifts.max()
    place_in_row = size.offsets(size.half_width)[-1].repeat(pairs)
    # There is one table for the slowness, and then one for each coordinate.
    tables = [
        table.reshape(columns, flat_size) for table in (slownesses, *positions.swapaxes(0, 1))
    ]
    previous_tables = [jnp.pad(table[:-1], [(0, 0), (margin, margin)]) for table in tables]

    def next_column(previous_time: Array, rows: tuple) -> tuple[Array, tuple[Array, Array]]:
        previous_rows, (node_slowness, *node_position) = rows
        padded_time = jnp.pad(previous_time, margin, constant_values=np.inf)

        def time_by_shift(shift: tuple[Array, Array]) -> Array:
            slice_start, shift_in_row = shift
            start_time, start_slowness, *start_position = (
                jax.lax.dynamic_slice_in_dim(
                    row, slice_start, flat_size, allow_negative_indices=False
                )
                for row in (padded_time, *previous_rows)
            )
            coordinates = zip(start_position, node_position, strict=True)
            edge_length = jnp.sqrt(total((start - end) ** 2 for start, end in coordinates))
            time = start_time + edge_length * (start_slowness + node_slowness) / 2
            # In the flat array, a shift past the end of a row would wrap into the next row.
            is_inside = abs(place_in_row.astype(np.int32) + shift_in_row) <= size.half_width
            return jnp.where(is_inside & ~jnp.isnan(time), time, np.inf)

        trial_times = jax.lax.map(time_by_shift, (flat_shifts + margin, trial_shifts[-1]))
        time, shift = _interpolated_minimum(size, trial_times, previous_time)
        return time, (time, shift)

    first_time = jnp.full_like(slownesses[0], np.inf).at[nodes // 2].set(0).ravel()
    next_tables = [table[1:] for table in tables]
    _, (times, shifts) = jax.lax.scan(next_column, first_time, (previous_tables, next_tables))
    times = jnp.concatenate([first_time[None], times]).reshape(slownesses.shape)
    shifts = jnp.pad(shifts, [(1, 0), (0, 0), (0, 0)]).reshape(columns, -1, nodes, pairs)
    return times, shifts


def _first_minimum(values: Float[Array, "rows count"]) -> tuple[Array, Int[Array, " count"]]:
    """Return the minimum over the rows, and the first row that has it.

    On a CPU, `argmin` takes several times as long.
    """
    minimum = values.min(0)
    rows = np.arange(len(values), dtype=values.dtype)[:, None]
    return minimum, jnp.where(values == minimum[None], rows, rows[-1:]).min(0).astype(np.int32)


def _interpolated_minimum(
    size: SearchSize,
    trial_times: Float[Array, "shifts count"],
    previous_time: Float[Array, " count"],
) -> tuple[Float[Array, " count"], Float[Array, "directions count"]]:
    """Return the minimum time over the shifts, and its shift, by a parabola along each direction.

    Whole shifts alone would make a zigzag of any other direction, and add percents to its time.

    Args:
        size: The sizes of the search.
        trial_times: The time to each node by each whole shift.
        previous_time: The time to the same node of the previous column.
    """
    min_time, best_trial = _first_minimum(trial_times)
    count = len(min_time)
    trials_per_row = 2 * size.max_shift + 1
    strides = [1] if size.directions == 1 else [trials_per_row, 1]

    def time_of_neighbour(trial_offset: int) -> Array:
        flat_times = trial_times.ravel()
        index = (best_trial + trial_offset) * count + jnp.arange(count, dtype=np.int32)
        return flat_times.at[index].get(mode="clip")

    gains = []
    shifts = []
    for stride in strides:
        place = jax.lax.rem(jax.lax.div(best_trial, np.int32(stride)), np.int32(trials_per_row))
        before = time_of_neighbour(-stride)
        after = time_of_neighbour(stride)
        curvature = before + after - 2 * min_time
        has_neighbours = (place > 0) & (place < trials_per_row - 1)
        has_vertex = has_neighbours & (curvature > 0) & (curvature < np.inf)
        vertex = jnp.where(has_vertex, (before - after) / (2 * curvature), 0)
        gains.append(jnp.where(has_vertex, vertex**2 * curvature / 2, 0))
        shifts.append(place - size.max_shift + vertex)

    # Beside a much later time, as at a boundary, a parabola dips too far. The middle trial has no
    # shift, and gives the time of one step.
    step_time = trial_times[len(trial_times) // 2] - previous_time
    max_gain = _MAX_PARABOLA_GAIN * step_time
    max_gain = jnp.where(max_gain < np.inf, max_gain, 0)
    return min_time - jnp.minimum(total(gains), max_gain), jnp.stack(shifts)


def _valley_delays(
    size: SearchSize,
    time_through: Float[Array, "columns nodes pairs"],
    eta_step: Float[Array, " pairs"],
    is_in_water: Bool[Array, "columns nodes pairs"],
) -> Float[Array, "columns nodes pairs"]:
    """Return the relative delay of each node that lies in a valley, and infinity for the others."""
    columns, nodes, _ = time_through.shape
    neighbours = size.flatten(size.offsets(radius=1))
    margin = neighbours.max()
    padded = jnp.pad(time_through, [(0, 0), (margin, margin), (0, 0)], constant_values=np.inf)
    neighbour_times = (padded[:, start : start + nodes] for start in neighbours + margin)
    local_minimum = functools.reduce(jnp.minimum, neighbour_times)

    # Each column is compared with itself, since the lattice's error drifts from one to the next.
    delays = time_through / time_through.min(1, keepdims=True) - 1
    # In a uniform medium a node that is η off the route has the delay η²/2. A valley that is much
    # flatter than that may hold a second ray, too close to the first to show.
    may_be_probed = size.searches_flat_valleys & is_in_water
    is_flat = may_be_probed & (delays < (eta_step**2).astype(np.float32)[None, None])
    is_in_valley = (time_through <= local_minimum) | is_flat
    delays = jnp.where(is_in_valley & (delays < np.inf), delays, np.inf)

    # Among equals, as all the nodes of the best route are, that of the middle column is taken.
    distance_from_middle = abs(np.linspace(-1, 1, columns, dtype=np.float32))
    return delays + _TIE_BREAK * distance_from_middle[:, None, None]


def _lowest_routes(
    size: SearchSize,
    delays: Float[Array, "columns nodes pairs"],
    shifts: Float[Array, "columns directions nodes 2*pairs"],
) -> tuple[Float[Array, "directions columns routes pairs"], Float[Array, "routes pairs"]]:
    """Return the routes through the lowest valleys, in nodes from the axis, and their delays."""
    pairs = delays.shape[-1]
    node_offsets = size.offsets(size.half_width).astype(np.float32)
    route_radius = max(_DISTINCT_NODES, _DISTINCT_FRACTION * size.half_width)

    def next_route(delays: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        delay, column = _first_minimum(delays.min(1))
        node = _first_minimum(delays[column, :, np.arange(pairs)].T)[1]
        route = _trace_back(size, shifts, column, jnp.asarray(node_offsets)[:, node])
        # The nodes along this route are removed, so that the next one is in another valley.
        # The separations have the axes (directions, columns, nodes, pairs).
        separations = abs(node_offsets[:, None, :, None] - route[:, :, None])
        is_on_route = functools.reduce(jnp.maximum, separations) <= route_radius
        return jnp.where(is_on_route, np.inf, delays), (route, delay)

    _, (routes, route_delays) = jax.lax.scan(next_route, delays, length=size.routes)
    # Where the lattice has no route at all, the straight line is tried.
    routes = jnp.where(jnp.isfinite(route_delays)[:, None, None], routes, 0)
    return jnp.moveaxis(routes, 0, 2), route_delays.at[0].set(0)


def _trace_back(
    size: SearchSize,
    shifts: Float[Array, "columns directions nodes 2*pairs"],
    column: Int[Array, " pairs"],
    start: Float[Array, "directions pairs"],
) -> Float[Array, "directions columns pairs"]:
    """Return the route through one node, by following both sweeps' shifts back to their ends.

    Args:
        size: The sizes of the search.
        shifts: The shifts of the sweeps from the sources, and then of those from the receivers.
        column: The node's column.
        start: Its offset from the axis, in nodes.
    """
    columns = jnp.arange(len(shifts), dtype=np.int32)
    # Each of the two sweeps counts the columns from its own end.
    start_column = jnp.concatenate([column, size.columns - column])

    def step_back(offset: Array, current_column: Array) -> tuple[Array, Array]:
        nearest = jnp.clip(jnp.round(offset).astype(np.int32), -size.half_width, size.half_width)
        node = size.flatten(nearest + size.half_width)
        shift = shifts[current_column, :, node, np.arange(len(start_column))].T
        has_started = current_column <= start_column
        return offset + jnp.where(has_started[None], shift, 0), offset

    _, offsets = jax.lax.scan(step_back, jnp.tile(start, 2), columns, reverse=True)
    to_source, to_receiver = jnp.split(offsets.swapaxes(0, 1), 2, -1)
    is_on_source_side = columns[:, None] <= column[None]
    return jnp.where(is_on_source_side[None], to_source, to_receiver[:, ::-1])
