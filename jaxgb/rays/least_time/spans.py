"""A path as a chain of cubic spans, each given by four points, of which the ends are shared.

The points are the nodes of Lobatto's rule, so the time is T = Σ wᵢ·s(xᵢ)·|x'ᵢ|, with the slowness
s = 1/c. The least such T differs from the ray's time by the sixth power of the spans' length, and
so do its derivatives. A path may have a corner between two spans, as it must round an obstacle.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.loops import last_at_most
from ...numerics.matrices import AnyArray, dot, total
from ...scene.medium import Medium

DEGREE = 3
NODES = (1 + np.array([-1, -(5**-0.5), 5**-0.5, 1])) / 2
WEIGHTS = np.array([1, 5, 5, 1]) / 12
# Row k holds the coefficient of tᵏ in each node's Lagrange polynomial.
_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(DEGREE + 1)

# A span's error goes as its length to this power.
_LOCAL_ORDER = 2 * DEGREE + 1
# If the direction jumps by θ between two spans, each is too slow by about this times θ² of its
# time. It is 1/56 for a smooth ray, whose slope is then off by a Legendre polynomial.
_CORNER_ERROR = 1 / 40
# A span may grow by the inverse of this in one step. An estimate can be small by chance.
_LEAST_DENSITY = 0.4

Points = Float[Array, "n 3*spans+1 paths"]


def _values_at(t: np.ndarray) -> Float[np.ndarray, "places 4"]:
    return np.vander(t, DEGREE + 1, increasing=True) @ _POWERS


def _slopes_at(t: np.ndarray) -> Float[np.ndarray, "places 4"]:
    return np.vander(t, DEGREE, increasing=True) * np.arange(1, DEGREE + 1) @ _POWERS[1:]


SLOPES = _slopes_at(NODES)
"""The derivative at each node, from the values at all four."""


def by_span(values: Float[Array, "*shape 3*spans+1 paths"]) -> Float[Array, "4 *shape spans paths"]:
    stop = values.shape[-2] - DEGREE
    return jnp.stack([values[..., k : stop + k : DEGREE, :] for k in range(DEGREE + 1)])


def by_point(values: Float[Array, "4 *shape spans paths"]) -> Float[Array, "*shape points paths"]:
    """The inverse of `by_span`. A shared point takes its value from the later span."""
    flat = jnp.moveaxis(values[:DEGREE], 0, -2).reshape(*values.shape[1:-2], -1, values.shape[-1])
    return jnp.concatenate([flat, values[DEGREE, ..., -1:, :]], -2)


def combine(matrix: np.ndarray, values: Float[Array, "4 ..."]) -> Float[Array, "rows ..."]:
    """`matrix` times the first axis."""
    columns = matrix.T.astype(values.dtype).reshape(*matrix.T.shape, *[1] * (values.ndim - 1))
    return total(column * value[None] for column, value in zip(columns, values, strict=True))


def norm(vectors: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """Its derivative is zero where it is, as on the path from a point to itself."""
    squares = dot(vectors, vectors)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def unit(vectors: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    length = norm(vectors)
    return vectors / jnp.where(length == 0, 1, length)[None]


def normals_of(direction: Float[Array, "n ..."]) -> Float[Array, "n-1 n ..."]:
    """Unit normals of a unit vector. The first lies in the vertical plane through it."""
    if len(direction) == 2:
        return jnp.stack([-direction[1], direction[0]])[None]
    east, north, _ = direction
    is_vertical = (east == 0) & (north == 0)
    level = unit(jnp.stack([-north, jnp.where(is_vertical, 1, east), 0 * east]))
    return jnp.stack([jnp.cross(direction, level, axis=0), level])


def velocities(points: Points, slopes: np.ndarray = SLOPES) -> Float[Array, "n 4 spans paths"]:
    """dx/dt, where t runs from 0 to 1 in each span."""
    nodes = by_span(points)
    return combine(slopes, nodes - nodes[:1]).swapaxes(0, 1)


def slowness(medium: Medium, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
    """Infinite where the speed is not positive, or is undefined, so that no path goes there."""
    speed = medium.speeds(x)
    return jnp.where((speed > 0) & (speed < np.inf), 1 / speed, np.inf)


def span_times(slownesses: Float[Array, "points paths"], points: Points) -> Array:
    return combine(WEIGHTS[None], by_span(slownesses) * norm(velocities(points)))[0]


def times_and_errors(medium: Medium, points: Points) -> tuple[Array, Array]:
    """The time of each span, and an estimate of its error.

    Gauss's rule, at other points, judges the quadrature. It also sees a boundary that cuts between
    the nodes. The corners between spans judge the path, since a ray has none.
    """
    t, count = (_GAUSS_NODES + 1) / 2, points.shape[1]
    between = combine(_values_at(t), by_span(points)).swapaxes(0, 1)
    wet = medium.into_water(between)
    both = slowness(medium, jnp.concatenate([points, wet.reshape(len(wet), -1, wet.shape[-1])], 1))
    times, at_gauss = span_times(both[:count], points), both[count:].reshape(wet.shape[1:])
    lengths = norm(velocities(points, _slopes_at(t)))
    by_gauss = combine(_GAUSS_WEIGHTS[None] / 2, at_gauss * lengths)[0]

    directions = unit(velocities(points))
    corners = jnp.pad(norm(directions[:, 0, 1:] - directions[:, -1, :-1]), [(1, 1), (0, 0)])
    kinks = _CORNER_ERROR * times * (corners[1:] ** 2 + corners[:-1] ** 2) / 2
    # A path that turns by θ round an obstacle saves θ·d if it cuts into that by d.
    turn = norm(directions[:, -1] - directions[:, 0]) + corners[1:] + corners[:-1]
    cuts = turn * total(at_gauss * norm(wet - between))
    return times, abs(by_gauss - times) + cuts + kinks


def _locate(edges: Array, values: Array) -> tuple[Array, Array]:
    """The interval between the ascending `edges` that holds each value, and the fraction of it."""
    paths = jnp.broadcast_to(jnp.arange(edges.shape[1], dtype=np.int32)[None], values.shape)
    index = last_at_most(edges[:-1], paths, values)
    low, high = edges[index, paths], edges[index + 1, paths]
    return index, (values - low) / jnp.where(high > low, high - low, 1)


def _at(values: Float[Array, "... rows paths"], index: Array) -> Array:
    return values[..., index, jnp.arange(index.shape[1], dtype=np.int32)[None]]


def _interpolate(values: Float[Array, "... rows paths"], index: Array, fraction: Array) -> Array:
    low, high = _at(values, index), _at(values, index + 1)
    return low + (high - low) * jnp.expand_dims(fraction, range(values.ndim - 2))


def _running_sum(values: Float[Array, "rows paths"]) -> Float[Array, "rows+1 paths"]:
    return jnp.pad(jnp.cumsum(values, 0), [(1, 0), (0, 0)])


def distances_along(points: Float[Array, "n points paths"]) -> Float[Array, "points paths"]:
    return _running_sum(norm(jnp.diff(points, axis=1)))


def mean_directions(points: Points, fraction: float) -> Points:
    """At each point, the direction of the chord over that `fraction` of the path to each side."""
    distances = distances_along(points)
    length = distances[-1:]
    reach = jnp.minimum(fraction * length, jnp.minimum(distances, length - distances))
    ends = jnp.concatenate([distances - reach, distances + reach])
    behind, ahead = jnp.split(_interpolate(points, *_locate(distances, ends)), 2, 1)
    return unit(ahead - behind)


def _between(edges: Float[AnyArray, "... spans+1 paths"]) -> Float[Array, "... points paths"]:
    """The nodes of straight spans between these ends."""
    ends = jnp.stack([edges[..., :-1, :], edges[..., 1:, :]])
    return by_point(ends[:1] + combine(NODES[:, None], ends[1:] - ends[:1]))


def along_polyline(corners: Float[Array, "n corners paths"], spans: int) -> Points:
    """A path along a polyline. Its spans are shorter near the ends, where rays bend the most."""
    even = np.linspace(0, 1, spans + 1)
    fractions = ((even + np.sin(np.pi / 2 * even) ** 2) / 2).astype(corners.dtype)
    distances = distances_along(corners)
    wanted = _between(fractions[:, None] * distances[-1:])
    return _interpolate(corners, *_locate(distances, wanted)).at[:, -1].set(corners[:, -1])


def redistribute(points: Points, errors: Float[Array, "spans paths"], floor: Array) -> Points:
    """The same path, on spans that should have equal errors. Those under the `floor` grow."""
    spans = len(errors)
    # A feature on the border of a span matters to its neighbour too.
    padded = jnp.pad(errors, [(1, 1), (0, 0)])
    density = (errors + (padded[2:] + padded[:-2]) / 2**_LOCAL_ORDER) ** (1 / _LOCAL_ORDER)
    least = _LEAST_DENSITY * density.mean(0, keepdims=True)
    # Where nothing is at stake, the spans become even.
    lengths = norm(jnp.diff(points[:, ::DEGREE], axis=1))
    evenness = floor[None] ** (1 / _LOCAL_ORDER) * lengths / lengths.mean(0, keepdims=True)
    density = jnp.maximum(jnp.maximum(density, least), evenness)
    shares = _running_sum(jnp.where((density > 0) & (density < np.inf), density, 1))
    even = np.linspace(0, 1, spans + 1, dtype=points.dtype)[:, None]

    distances = distances_along(points[:, ::DEGREE])
    edges = _interpolate(distances, *_locate(shares, shares[-1:] * even))
    index, t = _locate(distances, _between(edges))
    weights = combine(_POWERS.T, jnp.stack([t**k for k in range(DEGREE + 1)]))
    nodes = _at(by_span(points), index)
    moved = nodes[0] + total(weights[:, None] * (nodes - nodes[:1]))
    return _over_chords(moved.at[:, 0].set(points[:, 0]).at[:, -1].set(points[:, -1]))


def _over_chords(points: Points) -> Points:
    """Each inner point is moved along its span's chord, to the place of its node.

    The span is then the graph of a cubic over its chord, which bending keeps smooth.
    """
    on_chords = by_span(_between(points[:, ::DEGREE]))
    direction, offsets = unit(on_chords[-1] - on_chords[0]), by_span(points) - on_chords
    along = dot(offsets.swapaxes(0, 1), direction[:, None])
    return by_point(by_span(points) - along[:, None] * direction[None])
