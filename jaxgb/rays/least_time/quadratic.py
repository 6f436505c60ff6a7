"""A path's time to second order in the offsets of its points, and Newton's equations for them.

The Hessian couples only the points of one span, so a solve costs in proportion to the spans.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...numerics.matrices import dot, total
from ...scene.medium import Medium
from . import spans
from .spans import DEGREE, SLOPES, WEIGHTS, Points

# The normals are those of the path smoothed over this fraction of its length to each side. Its own
# would cross beside a corner, and the points there could then move no further than their spacing.
_SMOOTHING = 0.05
# D_qp·D_qr, with a row for each (p, r).
_SLOPE_PRODUCTS = np.einsum("qp,qr->prq", SLOPES, SLOPES).reshape(-1, DEGREE + 1)
# A span's points in the order of their elimination: the two inner ones, the first, the last.
_INNER_FIRST = np.array([1, 2, 0, 3])

Offsets = Float[Array, "n-1 points paths"]
Normals = Float[Array, "n-1 n points paths"]
Hessian = Float[Array, "4 n-1 4 n-1 spans paths"]


class Expansion(NamedTuple):
    """The time, and each span's gradient and Hessian in the offsets of its four points.

    `stiffness` is the Hessian's term in N_p·N_r, that of a taut string. It is positive definite.
    """

    time: Float[Array, " paths"]
    gradient: Float[Array, "4 n-1 spans paths"]
    hessian: Hessian
    stiffness: Hessian


def normals_along(medium: Medium, points: Points) -> Normals:
    """The directions in which the points move. They are zero at the ends, which do not."""
    normals = spans.normals_of(spans.mean_directions(points, _SMOOTHING)[:, 1:-1])
    if medium.boundaries:
        # A vertical move meets a boundary where it expects to, however sharp that is. So the first
        # direction leans to the vertical, as far as it can while it still crosses the path.
        level = normals[0, :-1] * dot(normals[0, :-1], normals[0, :-1])[None] ** 2
        normals = normals.at[0].set(spans.unit(jnp.concatenate([level, normals[0, -1:]])))
    return jnp.pad(normals, [(0, 0), (0, 0), (1, 1), (0, 0)])


def _slowness_to_second_order(medium: Medium, points: Points, normals: Normals) -> tuple:
    """s, and its first and second derivatives along the normals."""

    def slope(x: Array, direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: spans.slowness(medium, x), (x,), (direction,))

    def along(direction: Array) -> tuple[Array, Array, Array]:
        (value, first), (_, second) = jax.jvp(
            lambda x: slope(x, direction), (points,), (direction,)
        )
        return value, first, second

    if len(normals) == 1:
        value, first, second = along(normals[0])
        return value, first[None], second[None, None]
    # The mixed derivative follows from the one along the sum of the two normals.
    directions = jnp.stack([*normals, total(normals)])
    value, first, (a, b, both) = jax.vmap(along, out_axes=(None, 0, 0))(directions)
    mixed = (both - a - b) / 2
    return value, first[:2], jnp.array([[a, mixed], [mixed, b]])


def on_diagonal(blocks: Float[Array, "4 n-1 n-1 spans paths"]) -> Hessian:
    same_node = np.eye(DEGREE + 1, dtype=blocks.dtype)[:, None, :, None, None, None]
    return blocks[:, :, None] * same_node


def expand(medium: Medium, points: Points, normals: Normals) -> Expansion:
    """With v = D·x at the nodes, e = v/|v| and x_p moving along N_p, T = Σ w_q s_q |v_q| has

    ∂T/∂u_p      = w_p |v_p| s'_p + Σ_q w_q s_q A_qp,        where A_qp = D_qp·(e_q·N_p),
    ∂²T/∂u_p∂u_r = w_p |v_p| s''_p δ_pr + w_p s'_p A_pr + w_r s'_r A_rp
                   + Σ_q (w_q s_q/|v_q|)·(D_qp D_qr N_p·N_r − A_qp A_qr).
    """
    at_points = _slowness_to_second_order(medium, points, normals)
    s, first, second = (spans.by_span(values) for values in at_points)
    v, across = spans.velocities(points), spans.by_span(normals)
    speed, nodes = spans.norm(v), DEGREE + 1
    w = jnp.asarray(WEIGHTS, points.dtype)[:, None, None]
    slopes = SLOPES.astype(points.dtype)[:, :, None, None, None]

    # The axes of A are (q, p, normal, span, path).
    vectors = jnp.moveaxis(across, 2, 0)
    stretch = slopes * dot(spans.unit(v)[:, :, None, None], vectors[:, None])
    gradient = (w * speed)[:, None] * first + total((w * s)[:, None, None] * stretch)

    tension = w * s / jnp.where(speed > 0, speed, 1)
    products = spans.combine(_SLOPE_PRODUCTS, tension).reshape(nodes, 1, nodes, 1, *s.shape[1:])
    alignment = dot(vectors[:, :, :, None, None], vectors[:, None, None])
    weighted = tension[:, None, None] * stretch
    stiffness = products * alignment
    lengthwise = dot(weighted[:, :, :, None, None], stretch[:, None, None])
    mixed = (w[:, None] * first)[:, :, None, None] * stretch[:, None]
    medium_term = on_diagonal((w * speed)[:, None, None] * second)
    hessian = stiffness - lengthwise + mixed + mixed.transpose(2, 3, 0, 1, 4, 5) + medium_term
    return Expansion(total(w * s * speed).sum(0), gradient, hessian, stiffness)


def _eliminate(system: Float[Array, "size size+1 ..."], count: int) -> tuple[Array, list, Array]:
    """Gaussian elimination of the first unknowns of [H | g].

    Returns:
        What remains, the pivot rows, and whether no pivot was negative. A zero pivot belongs to a
        point that does not move.
    """
    rows, is_convex = [], jnp.ones(system.shape[2:], bool)
    for _ in range(count):
        pivot = system[0, 0]
        row = system[0, 1:] * jnp.where(pivot == 0, 0, 1 / jnp.where(pivot == 0, 1, pivot))[None]
        system, is_convex = system[1:, 1:] - system[1:, :1] * row[None], is_convex & (pivot >= 0)
        rows.append(row)
    return system, rows, is_convex


def _substitute(rows: list[Array], known: Float[Array, "rest ..."]) -> Float[Array, "count ..."]:
    """The unknowns that `_eliminate` removed, from the rest."""
    for row in rows[::-1]:
        known = jnp.concatenate([(row[-1] - dot(row[:-1], known))[None], known])
    return known[: len(rows)]


def solve(
    hessian: Hessian, right_side: Float[Array, "4 n-1 spans paths"]
) -> tuple[Offsets, Bool[Array, " paths"]]:
    """H⁻¹ times a sum over the spans, and whether H is positive definite.

    The inner points of all spans are eliminated at once, and then the shared ones along the chain.
    """
    _, across, *rest = right_side.shape
    size = (DEGREE + 1) * across
    matrix = jnp.stack([hessian[p, :, r] for p in _INNER_FIRST for r in _INNER_FIRST])
    matrix = matrix.reshape(DEGREE + 1, DEGREE + 1, across, across, *rest).swapaxes(1, 2)
    vector = jnp.stack([right_side[p] for p in _INNER_FIRST]).reshape(size, 1, *rest)
    system = jnp.concatenate([matrix.reshape(size, size, *rest), vector], 1)
    chain, inner_rows, are_spans_convex = _eliminate(system, (DEGREE - 1) * across)

    def forward(carried: Array, span: Array) -> tuple[Array, tuple[list, Array]]:
        """`carried` is what the earlier spans add to the equations of this one's first point."""
        zeros = jnp.zeros_like(carried[:, :across])
        added = jnp.concatenate([carried[:, :across], zeros, carried[:, across:]], 1)
        system = span + jnp.concatenate([added, jnp.zeros_like(added)])
        carried, rows, is_convex = _eliminate(system, across)
        return carried, (rows, is_convex)

    def backward(later: Array, rows: list[Array]) -> tuple[Array, Array]:
        return (earlier := _substitute(rows, later)), earlier

    start = jnp.zeros((across, across + 1, rest[1]), system.dtype)
    rows, is_chain_convex = jax.lax.scan(forward, start, jnp.moveaxis(chain, 2, 0))[1]
    firsts = jnp.moveaxis(jax.lax.scan(backward, start[:, 0], rows, reverse=True)[1], 0, 1)
    lasts = jnp.pad(firsts[:, 1:], [(0, 0), (0, 1), (0, 0)])
    inner = _substitute(inner_rows, jnp.concatenate([firsts, lasts]))
    offsets = spans.by_point(jnp.concatenate([firsts, inner, lasts]).reshape(right_side.shape))
    return offsets, (are_spans_convex & is_chain_convex).all(0)
