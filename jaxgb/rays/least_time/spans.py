"""A path as a chain of cubic spans, each given by four points, of which the ends are shared.

The points are the nodes of Lobatto's rule, so the time is T = Σ wᵢ·s(xᵢ)·|x'ᵢ|, with the slowness
s = 1/c. The minimum of that T differs from the ray's time by the sixth power of the spans' length,
and so do its derivatives. A path may have a corner between two spans, as it must round an obstacle.

`along_polyline` makes a first path, `times_and_errors` judges one, and `redistribute` moves its
spans to where the errors are. `by_span` and `by_point` change between the two layouts of a path's
values: four for each span, or one for each point.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...numerics.loops import last_at_most
from ...numerics.matrices import AnyArray, dot, total
from ...scene.medium import Medium

DEGREE = 3
"""The degree of a span's polynomial in its parameter t, which runs from 0 to 1."""
NODES = (1 + np.array([-1, -(5**-0.5), 5**-0.5, 1])) / 2
"""The values of t at a span's four points, which are the nodes of Lobatto's rule."""
WEIGHTS = np.array([1, 5, 5, 1]) / 12
"""The weights of that rule."""
# Row k holds the coefficient of tᵏ in each node's Lagrange polynomial.
_LAGRANGE_COEFFICIENTS = np.linalg.inv(np.vander(NODES, increasing=True))
# Gauss's rule on (−1, 1). It is of a higher order than Lobatto's, and so can judge it.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(DEGREE + 1)

# A span's error goes as its length to this power.
_LOCAL_ORDER = 2 * DEGREE + 1
# If the direction jumps by θ between two spans, each is too slow by about this times θ² of its
# time. It is 1/56 for a smooth ray, whose slope is then off by a Legendre polynomial.
_CORNER_ERROR = 1 / 40
# A span may grow by at most the inverse of this in one round, since its estimated error can be
# small by chance.
_MIN_RELATIVE_DENSITY = 0.4

Points = Float[Array, "n 3*spans+1 paths"]


def _interpolation_matrix(t: np.ndarray) -> Float[np.ndarray, "places 4"]:
    """Return the matrix that takes the values at the nodes to the cubic's value at each t."""
    return np.vander(t, DEGREE + 1, increasing=True) @ _LAGRANGE_COEFFICIENTS


def _differentiation_matrix(t: np.ndarray) -> Float[np.ndarray, "places 4"]:
    """Return the matrix that takes the values at the nodes to the cubic's derivative at each t."""
    monomial_slopes = np.vander(t, DEGREE, increasing=True) * np.arange(1, DEGREE + 1)
    return monomial_slopes @ _LAGRANGE_COEFFICIENTS[1:]


DIFFERENTIATION = _differentiation_matrix(NODES)
"""The matrix D, which gives the derivative at each node from the values at all four."""


def by_span(values: Float[Array, "*shape 3*spans+1 paths"]) -> Float[Array, "4 *shape spans paths"]:
    """Return the values at each span's four points. A shared point appears in both of its spans."""
    stop = values.shape[-2] - DEGREE
    return jnp.stack([values[..., node : stop + node : DEGREE, :] for node in range(DEGREE + 1)])


def by_point(values: Float[Array, "4 *shape spans paths"]) -> Float[Array, "*shape points paths"]:
    """Return the inverse of `by_span`. A shared point takes its value from the later span."""
    all_but_last = jnp.moveaxis(values[:DEGREE], 0, -2)
    all_but_last = all_but_last.reshape(*values.shape[1:-2], -1, values.shape[-1])
    return jnp.concatenate([all_but_last, values[DEGREE, ..., -1:, :]], -2)


def combine(matrix: np.ndarray, values: Float[Array, "4 ..."]) -> Float[Array, "rows ..."]:
    """Multiply the first axis of `values` by a small constant `matrix`."""
    columns = matrix.T.astype(values.dtype).reshape(*matrix.T.shape, *[1] * (values.ndim - 1))
    return total(column * value[None] for column, value in zip(columns, values, strict=True))


def norm(vectors: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """Return the lengths of the vectors, with a derivative of 0 and not NaN for a zero vector.

    The path from a point to itself has such vectors.
    """
    squares = dot(vectors, vectors)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def unit(vectors: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Return the vectors scaled to unit length. A zero vector stays zero."""
    length = norm(vectors)
    return vectors / jnp.where(length == 0, 1, length)[None]


def normals_of(direction: Float[Array, "n ..."]) -> Float[Array, "n-1 n ..."]:
    """Return the unit normals of a unit vector. The first lies in the vertical plane through it."""
    if len(direction) == 2:
        return jnp.stack([-direction[1], direction[0]])[None]
    east, north, _ = direction
    # Any horizontal direction is normal to a vertical one.
    is_vertical = (east == 0) & (north == 0)
    horizontal = unit(jnp.stack([-north, jnp.where(is_vertical, 1, east), 0 * east]))
    return jnp.stack([jnp.cross(direction, horizontal, axis=0), horizontal])


def velocities(
    points: Points, differentiation: np.ndarray = DIFFERENTIATION
) -> Float[Array, "n 4 spans paths"]:
    """Return dx/dt in each span: at its nodes, or wherever another `differentiation` takes it."""
    nodes = by_span(points)
    # Positions relative to the span's first point keep their digits far from the origin.
    return combine(differentiation, nodes - nodes[:1]).swapaxes(0, 1)


def slowness(medium: Medium, x: Float[Array, "n *points"]) -> Float[Array, "*points"]:
    """Return 1/c. It is infinite where c is not positive and finite, so that no path goes there."""
    speed = medium.speeds(x)
    return jnp.where((speed > 0) & (speed < np.inf), 1 / speed, np.inf)


def span_times(
    slownesses: Float[Array, "points paths"], points: Points
) -> Float[Array, "spans paths"]:
    """Return the time along each span by Lobatto's rule, from the `slownesses` at the points."""
    return combine(WEIGHTS[None], by_span(slownesses) * norm(velocities(points)))[0]


def times_and_errors(
    medium: Medium, points: Points
) -> tuple[Float[Array, "spans paths"], Float[Array, "spans paths"]]:
    """Return the time along each span, and an estimate of its error.

    Gauss's rule, at other points, judges the quadrature. It also sees a boundary that cuts between
    the nodes. The corners between spans judge the path, since a ray has none.
    """
    gauss_t = (_GAUSS_NODES + 1) / 2
    gauss_points = combine(_interpolation_matrix(gauss_t), by_span(points)).swapaxes(0, 1)
    gauss_in_water = medium.into_water(gauss_points)
    # The medium is called once for both sets of points, so that it is compiled only once.
    dim, point_count, path_count = points.shape
    all_points = jnp.concatenate([points, gauss_in_water.reshape(dim, -1, path_count)], 1)
    slownesses = slowness(medium, all_points)
    times = span_times(slownesses[:point_count], points)
    gauss_slownesses = slownesses[point_count:].reshape(gauss_in_water.shape[1:])
    gauss_lengths = norm(velocities(points, _differentiation_matrix(gauss_t)))
    gauss_times = combine(_GAUSS_WEIGHTS[None] / 2, gauss_slownesses * gauss_lengths)[0]

    # A corner is the angle between one span's last direction and the next span's first.
    directions = unit(velocities(points))
    corners = jnp.pad(norm(directions[:, 0, 1:] - directions[:, -1, :-1]), [(1, 1), (0, 0)])
    corner_errors = _CORNER_ERROR * times * (corners[1:] ** 2 + corners[:-1] ** 2) / 2
    # A path that turns by θ round an obstacle saves the length θ·d if it cuts into that by d.
    turn = norm(directions[:, -1] - directions[:, 0]) + corners[1:] + corners[:-1]
    shortcut_errors = turn * total(gauss_slownesses * norm(gauss_in_water - gauss_points))
    quadrature_errors = abs(gauss_times - times)
    return times, quadrature_errors + shortcut_errors + corner_errors


def _locate(
    edges: Float[Array, "edges paths"], values: Float[Array, "values paths"]
) -> tuple[Int[Array, "values paths"], Float[Array, "values paths"]]:
    """Return the interval of the ascending `edges` that holds each value, and how far along it."""
    paths = jnp.broadcast_to(jnp.arange(edges.shape[1], dtype=np.int32)[None], values.shape)
    index = last_at_most(edges[:-1], paths, values)
    low = edges[index, paths]
    high = edges[index + 1, paths]
    return index, (values - low) / jnp.where(high > low, high - low, 1)


def _take_rows(values: Float[Array, "... rows paths"], index: Int[Array, "count paths"]) -> Array:
    """Return the rows that `index` lists for each path."""
    return values[..., index, jnp.arange(index.shape[1], dtype=np.int32)[None]]


def _interpolate(
    x: Float[Array, "count paths"],
    edges: Float[Array, "rows paths"],
    values: Float[Array, "... rows paths"],
) -> Float[Array, "... count paths"]:
    """Interpolate linearly at `x` between the `values` at the `edges`, as `np.interp` would."""
    index, fraction = _locate(edges, x)
    low = _take_rows(values, index)
    high = _take_rows(values, index + 1)
    return low + (high - low) * jnp.expand_dims(fraction, range(values.ndim - 2))


def _running_sum(values: Float[Array, "rows paths"]) -> Float[Array, "rows+1 paths"]:
    return jnp.pad(jnp.cumsum(values, 0), [(1, 0), (0, 0)])


def distances_along(points: Float[Array, "n points paths"]) -> Float[Array, "points paths"]:
    """Return each point's distance from the first, along the polyline through them."""
    return _running_sum(norm(jnp.diff(points, axis=1)))


def mean_directions(points: Points, fraction: float) -> Points:
    """Return at each point the direction of the chord over `fraction` of the path to each side."""
    distances = distances_along(points)
    length = distances[-1:]
    # Near an end the chord is shorter, so that it stays centred on its point.
    reach = jnp.minimum(fraction * length, jnp.minimum(distances, length - distances))
    chord_ends = jnp.concatenate([distances - reach, distances + reach])
    behind, ahead = jnp.split(_interpolate(chord_ends, distances, points), 2, 1)
    return unit(ahead - behind)


def _straight_spans(
    edges: Float[AnyArray, "... spans+1 paths"],
) -> Float[Array, "... points paths"]:
    """Return the points of straight spans between these `edges`."""
    ends = jnp.stack([edges[..., :-1, :], edges[..., 1:, :]])
    return by_point(ends[:1] + combine(NODES[:, None], ends[1:] - ends[:1]))


def along_polyline(corners: Float[Array, "n corners paths"], span_count: int) -> Points:
    """Return a path along a polyline, with shorter spans near the ends, where rays bend most."""
    # The edges of the spans lie half way between even points and Chebyshev points.
    even = np.linspace(0, 1, span_count + 1)
    fractions = ((even + np.sin(np.pi / 2 * even) ** 2) / 2).astype(corners.dtype)
    corner_distances = distances_along(corners)
    point_distances = _straight_spans(fractions[:, None] * corner_distances[-1:])
    points = _interpolate(point_distances, corner_distances, corners)
    return points.at[:, -1].set(corners[:, -1])


def redistribute(
    points: Points, errors: Float[Array, "spans paths"], negligible_error: Float[Array, " paths"]
) -> Points:
    """Return the same path, on spans that should have equal errors.

    Args:
        points: The path.
        errors: The estimated error of each of its spans.
        negligible_error: A span whose error is below this is not kept short.
    """
    # The new edges cut the running sum of the density into equal parts.
    cumulative_density = _running_sum(_span_density(points, errors, negligible_error))
    even = np.linspace(0, 1, len(errors) + 1, dtype=points.dtype)[:, None]
    old_edges = distances_along(points[:, ::DEGREE])
    new_edges = _interpolate(cumulative_density[-1:] * even, cumulative_density, old_edges)

    # Each new point lies on the cubic of one old span.
    old_span, t = _locate(old_edges, _straight_spans(new_edges))
    monomials = jnp.stack([t**power for power in range(DEGREE + 1)])
    weights = combine(_LAGRANGE_COEFFICIENTS.T, monomials)
    nodes = _take_rows(by_span(points), old_span)
    new_points = nodes[0] + total(weights[:, None] * (nodes - nodes[:1]))
    new_points = new_points.at[:, 0].set(points[:, 0]).at[:, -1].set(points[:, -1])
    return _align_with_chords(new_points)


def _span_density(
    points: Points, errors: Float[Array, "spans paths"], negligible_error: Float[Array, " paths"]
) -> Float[Array, "spans paths"]:
    """Return how many new spans each old one should become, up to a factor for each path."""
    # A feature on the border of a span matters to its neighbour too, which gets at least half of
    # its density.
    padded = jnp.pad(errors, [(1, 1), (0, 0)])
    neighbour_errors = (padded[2:] + padded[:-2]) / 2**_LOCAL_ORDER
    density = (errors + neighbour_errors) ** (1 / _LOCAL_ORDER)
    min_density = _MIN_RELATIVE_DENSITY * density.mean(0, keepdims=True)
    # Where the errors are negligible, the spans become even.
    lengths = norm(jnp.diff(points[:, ::DEGREE], axis=1))
    negligible_density = negligible_error[None] ** (1 / _LOCAL_ORDER)
    even_density = negligible_density * lengths / lengths.mean(0, keepdims=True)
    density = jnp.maximum(jnp.maximum(density, min_density), even_density)
    # A path that has no estimates yet keeps its spans.
    return jnp.where((density > 0) & (density < np.inf), density, 1)


def _align_with_chords(points: Points) -> Points:
    """Move each inner point along its span's chord, to the place of its node.

    The span is then the graph of a cubic over its chord, which bending keeps smooth.
    """
    on_chords = by_span(_straight_spans(points[:, ::DEGREE]))
    chord_direction = unit(on_chords[-1] - on_chords[0])
    offsets = by_span(points) - on_chords
    along_chord = dot(offsets.swapaxes(0, 1), chord_direction[:, None])
    return by_point(by_span(points) - along_chord[:, None] * chord_direction[None])
