"""A path's time to second order in the offsets of its points, and Newton's equations for them.

Each point moves along its normals, which `normals_along` gives. `expand` returns the gradient and
the Hessian of the time, span by span, and `solve` solves a system with that Hessian. It couples
only the points of one span, so a solve costs in proportion to the number of spans.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import dot, total
from ...scene.medium import Medium
from . import spans
from .spans import DEGREE, DIFFERENTIATION, WEIGHTS, Points

# The normals are those of the path smoothed over this fraction of its length to each side. Its own
# would cross beside a corner, and the points there could then move no further than their spacing.
_SMOOTHING_FRACTION = 0.05
# D_qp·D_qr for the differentiation matrix D, with a row for each (p, r) and a column for each q.
_DIFFERENTIATION_PRODUCTS = np.einsum("qp,qr->prq", DIFFERENTIATION, DIFFERENTIATION).reshape(
    -1, DEGREE + 1
)
# A span's points in the order of their elimination: the two inner ones, the first, the last.
_ELIMINATION_ORDER = np.array([1, 2, 0, 3])

Offsets = Float[Array, "n-1 points paths"]
"""How far each point moves along each of its normals."""
Normals = Float[Array, "n-1 n points paths"]
"""The directions in which each point can move. Paths that stay in a plane keep only the first."""
Hessian = Float[Array, "4 n-1 4 n-1 spans paths"]
"""For each span, a matrix whose rows and columns both run over its points and their normals."""


class Expansion(NamedTuple):
    """A path's time, to second order in the offsets of its points.

    Attributes:
        time: The time along the whole path.
        gradient: Each span's gradient in the offsets of its four points.
        hessian: Each span's Hessian in them.
        stiffness: The Hessian's term in N_p·N_r, that of a taut string. It is positive definite.
    """

    time: Float[Array, " paths"]
    gradient: Float[Array, "4 n-1 spans paths"]
    hessian: Hessian
    stiffness: Hessian


def normals_along(medium: Medium, points: Points) -> Normals:
    """Return the directions in which the points move. They are zero at the ends, which do not."""
    normals = spans.normals_of(spans.mean_directions(points, _SMOOTHING_FRACTION)[:, 1:-1])
    if medium.boundaries:
        # A vertical move meets a boundary where it expects to, however sharp that is. So the first
        # direction leans to the vertical, as far as it can while it still crosses the path. Its
        # horizontal part h becomes h·|h|⁴, which is small unless the path is steep.
        horizontal = normals[0, :-1] * dot(normals[0, :-1], normals[0, :-1])[None] ** 2
        normals = normals.at[0].set(spans.unit(jnp.concatenate([horizontal, normals[0, -1:]])))
    return jnp.pad(normals, [(0, 0), (0, 0), (1, 1), (0, 0)])


def _slowness_to_second_order(
    medium: Medium, points: Points, normals: Normals
) -> tuple[Array, Offsets, Float[Array, "n-1 n-1 points paths"]]:
    """Return the slowness at each point, and its first and second derivatives along the normals."""

    def value_and_slope(x: Array, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: spans.slowness(medium, x), (x,), (direction,))

    def along(direction: Array) -> tuple[Array, Array, Array]:
        (value, first), (_, second) = jax.jvp(
            lambda x: value_and_slope(x, direction), (points,), (direction,)
        )
        return value, first, second

    if len(normals) == 1:
        value, first, second = along(normals[0])
        return value, first[None], second[None, None]
    # For the normals a and b, the second derivative along a + b is s_aa + 2·s_ab + s_bb.
    directions = jnp.stack([*normals, total(normals)])
    value, first, second = jax.vmap(along, out_axes=(None, 0, 0))(directions)
    s_aa, s_bb, along_sum = second
    s_ab = (along_sum - s_aa - s_bb) / 2
    return value, first[:2], jnp.array([[s_aa, s_ab], [s_ab, s_bb]])


def on_diagonal(blocks: Float[Array, "4 n-1 n-1 spans paths"]) -> Hessian:
    """Return the Hessian that has one of these blocks for each point, and couples no two points."""
    is_same_point = np.eye(DEGREE + 1, dtype=blocks.dtype)[:, None, :, None, None, None]
    return blocks[:, :, None] * is_same_point


def expand(medium: Medium, points: Points, normals: Normals) -> Expansion:
    """Return the time along each path, with its gradient and its Hessian in the offsets u.

    In one span, let p, q and r run over the nodes. They have the weights w, the slownesses s and
    the velocities v = D·x, with the directions e = v/|v|. The point x_p moves by u_p along N_p, and
    a prime is a derivative in that direction. Then T = Σ_q w_q s_q |v_q| has

        ∂T/∂u_p      = w_p |v_p| s'_p + Σ_q w_q s_q A_qp,        where A_qp = D_qp·(e_q·N_p),
        ∂²T/∂u_p∂u_r = w_p |v_p| s''_p δ_pr + w_p s'_p A_pr + w_r s'_r A_rp
                       + Σ_q (w_q s_q/|v_q|)·(D_qp D_qr N_p·N_r − A_qp A_qr).
    """
    nodes = DEGREE + 1
    at_points = _slowness_to_second_order(medium, points, normals)
    s, s_prime, s_double_prime = (spans.by_span(values) for values in at_points)
    v = spans.velocities(points)
    span_normals = spans.by_span(normals)
    v_norm = spans.norm(v)
    w = jnp.asarray(WEIGHTS, points.dtype)[:, None, None]
    D = DIFFERENTIATION.astype(points.dtype)[:, :, None, None, None]

    # `dot` and `total` sum over the first axis. N has the axes (coordinate, p, normal, span, path),
    # and A has (q, p, normal, span, path).
    N = jnp.moveaxis(span_normals, 2, 0)
    A = D * dot(spans.unit(v)[:, :, None, None], N[:, None])
    gradient = (w * v_norm)[:, None] * s_prime + total((w * s)[:, None, None] * A)

    # The sum over q, in its two parts.
    tension = w * s / jnp.where(v_norm > 0, v_norm, 1)
    # From here on, the terms of the Hessian have the axes (p, normal, r, normal, span, path).
    coupling = spans.combine(_DIFFERENTIATION_PRODUCTS, tension)
    coupling = coupling.reshape(nodes, 1, nodes, 1, *s.shape[1:])
    normal_products = dot(N[:, :, :, None, None], N[:, None, None])
    tension_times_a = tension[:, None, None] * A
    stiffness = coupling * normal_products
    lengthwise = dot(tension_times_a[:, :, :, None, None], A[:, None, None])

    # The terms w_p s'_p A_pr, whose transpose is w_r s'_r A_rp, and w_p |v_p| s''_p δ_pr.
    mixed = (w[:, None] * s_prime)[:, :, None, None] * A[:, None]
    curvature = on_diagonal((w * v_norm)[:, None, None] * s_double_prime)
    hessian = stiffness - lengthwise + mixed + mixed.transpose(2, 3, 0, 1, 4, 5) + curvature
    time = total(w * s * v_norm).sum(0)
    return Expansion(time=time, gradient=gradient, hessian=hessian, stiffness=stiffness)


def _eliminate(system: Float[Array, "size size+1 ..."], count: int) -> tuple[Array, list, Array]:
    """Remove the first `count` unknowns of the augmented matrix [H | g], by Gaussian elimination.

    Returns:
        The system for the remaining unknowns; the pivot rows, each divided by its pivot; and
        whether no pivot was negative.
    """
    pivot_rows = []
    is_convex = jnp.ones(system.shape[2:], bool)
    for _ in range(count):
        pivot = system[0, 0]
        row = system[0, 1:]
        # A zero pivot belongs to a point that does not move, whose offset then comes out as 0.
        inverse_pivot = jnp.where(pivot == 0, 0, 1 / jnp.where(pivot == 0, 1, pivot))
        row = row * inverse_pivot[None]
        system = system[1:, 1:] - system[1:, :1] * row[None]
        is_convex &= pivot >= 0
        pivot_rows.append(row)
    return system, pivot_rows, is_convex


def _back_substitute(
    pivot_rows: list[Array], known: Float[Array, "remaining ..."]
) -> Float[Array, "count ..."]:
    """Return the unknowns that `_eliminate` removed, from the `known` values of the others."""
    for row in pivot_rows[::-1]:
        value = row[-1] - dot(row[:-1], known)
        known = jnp.concatenate([value[None], known])
    return known[: len(pivot_rows)]


def _span_systems(
    hessian: Hessian, right_side: Float[Array, "4 n-1 spans paths"]
) -> Float[Array, "size size+1 spans paths"]:
    """Return each span's augmented matrix [H | g], with its points in `_ELIMINATION_ORDER`."""
    nodes = DEGREE + 1
    directions = right_side.shape[1]
    batch_shape = right_side.shape[2:]
    size = nodes * directions
    blocks = jnp.stack([hessian[p, :, r] for p in _ELIMINATION_ORDER for r in _ELIMINATION_ORDER])
    matrix = blocks.reshape(nodes, nodes, directions, directions, *batch_shape).swapaxes(1, 2)
    vector = jnp.stack([right_side[p] for p in _ELIMINATION_ORDER]).reshape(size, 1, *batch_shape)
    return jnp.concatenate([matrix.reshape(size, size, *batch_shape), vector], 1)


def solve(
    hessian: Hessian, right_side: Float[Array, "4 n-1 spans paths"]
) -> tuple[Offsets, Bool[Array, " paths"]]:
    """Return the offsets H⁻¹g, and whether H is positive definite.

    H and g are the sums of `hessian` and `right_side` over the spans. The inner points of all the
    spans are eliminated at once, and then the shared ones, in turn along the path.
    """
    _, directions, _, path_count = right_side.shape
    systems = _span_systems(hessian, right_side)
    end_systems, inner_rows, are_spans_convex = _eliminate(systems, (DEGREE - 1) * directions)

    def eliminate_first_point(carried: Array, span: Array) -> tuple[Array, tuple[list, Array]]:
        # `carried` is the [H | g] that the earlier spans add to the equations of this span's first
        # point. It gets zero columns and rows for the last point.
        zeros = jnp.zeros_like(carried[:, :directions])
        added_rows = jnp.concatenate([carried[:, :directions], zeros, carried[:, directions:]], 1)
        system = span + jnp.concatenate([added_rows, jnp.zeros_like(added_rows)])
        carried, pivot_rows, is_convex = _eliminate(system, directions)
        return carried, (pivot_rows, is_convex)

    def substitute_first_point(last_offset: Array, pivot_rows: list[Array]) -> tuple[Array, Array]:
        first_offset = _back_substitute(pivot_rows, last_offset)
        return first_offset, first_offset

    nothing_carried = jnp.zeros((directions, directions + 1, path_count), systems.dtype)
    _, (end_rows, are_ends_convex) = jax.lax.scan(
        eliminate_first_point, nothing_carried, jnp.moveaxis(end_systems, 2, 0)
    )
    # The last point of the path does not move.
    zero_offset = nothing_carried[:, 0]
    _, first_offsets = jax.lax.scan(substitute_first_point, zero_offset, end_rows, reverse=True)
    first_offsets = jnp.moveaxis(first_offsets, 0, 1)
    last_offsets = jnp.pad(first_offsets[:, 1:], [(0, 0), (0, 1), (0, 0)])
    inner_offsets = _back_substitute(inner_rows, jnp.concatenate([first_offsets, last_offsets]))
    span_offsets = jnp.concatenate([first_offsets, inner_offsets, last_offsets])
    offsets = spans.by_point(span_offsets.reshape(right_side.shape))
    return offsets, (are_spans_convex & are_ends_convex).all(0)
