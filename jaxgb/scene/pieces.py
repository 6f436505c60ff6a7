"""A medium in which each ray keeps to one piece of every table, and so meets only polynomials.

A table is a piecewise polynomial, and a step across one of its edges would lose its accuracy. So
marching rays find the edges with `table_axes`, and step through the medium that `in_pieces` gives.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.lookups import Axis, Lookup, lookups_at, read_tables
from .boundaries import Boundary
from .medium import Medium

# For each axis of each table that a function reads, the index of each ray's piece.
Rows = Sequence[Int[Array, " rays"]]


def _evaluate_in_pieces(
    function: Any, x: Float[Array, "n rays"], rows: Rows
) -> Float[Array, " rays"]:
    """Return `function` at each ray's position, reading its tables only in that ray's `rows`."""

    def at_point(point: Float[Array, " n"], point_rows: Sequence[Int[Array, ""]]) -> Array:
        # The tables are read in the order in which `_axes_of` listed them.
        remaining_rows = iter(point_rows)

        def read(lookup: Lookup) -> Array:
            return lookup.in_piece([next(remaining_rows) for _ in lookup.axes])

        return read_tables(function, read, point).reshape(())

    return jax.vmap(at_point, in_axes=(1, 0))(x, rows)


def _axes_of(function: Any, x: Float[Array, "n rays"]) -> list[Axis]:
    """Return each axis of each table that `function` reads, with every ray's coordinate on it."""

    def at_point(point: Float[Array, " n"]) -> list[Axis]:
        axes = [axis for lookup in lookups_at(function, point) for axis in lookup.axes]
        return [Axis(edges, coordinate.reshape(())) for edges, coordinate in axes]

    num_axes = len(jax.eval_shape(at_point, x[:, 0]))
    # All rays share the edges, so only the coordinates are batched.
    out_axes = [Axis(None, 0)] * num_axes  # pyright: ignore
    return jax.vmap(at_point, in_axes=1, out_axes=out_axes)(x)


def table_axes(medium: Medium, x: Float[Array, "n rays"]) -> list[list[Axis]]:
    """Return the axes of the medium's tables at x: a list for the speed, then for each boundary."""
    speed_axes = _axes_of(medium.speed, x)
    boundary_axes = [_axes_of(boundary.depth, x[:1]) for boundary in medium.boundaries]
    return [speed_axes, *boundary_axes]


class BoundaryInPieces(Boundary):
    """A boundary whose depth is read, for each ray, in the pieces that `rows` names."""

    rows: Rows

    def depths(self, ranges: Float[Array, " rays"]) -> Float[Array, " rays"]:
        return _evaluate_in_pieces(self.depth, ranges[None], self.rows)


class MediumInPieces(Medium):
    """A medium whose speed is read, for each ray, in the pieces that `rows` names."""

    rows: Rows

    def speeds(self, x: Float[Array, "n rays"]) -> Float[Array, " rays"]:
        return _evaluate_in_pieces(self.speed, x, self.rows)

    def with_gradient(self, x: Float[Array, "n rays"]) -> tuple[Array, Array]:
        def speeds_at(*coordinates: Float[Array, " rays"]) -> Float[Array, " rays"]:
            return self.speeds(jnp.stack(coordinates))

        # Each ray's speed depends on its position alone, so one derivative along each axis gives
        # that component of the gradient for all rays.
        speed, derivative_along = jax.linearize(speeds_at, *x)
        one = jnp.ones_like(speed)
        zero = jnp.zeros_like(speed)
        axes = range(len(x))
        unit_vectors = [[one if other == axis else zero for other in axes] for axis in axes]
        return speed, jnp.stack([derivative_along(*vector) for vector in unit_vectors])


def in_pieces(medium: Medium, rows: Sequence[Rows]) -> MediumInPieces:
    """Return `medium` with each ray held to its `rows`, which are grouped as `table_axes` are."""

    def fields(module: Any) -> dict[str, Any]:
        return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}

    boundaries = tuple(
        BoundaryInPieces(**fields(boundary), rows=boundary_rows)
        for boundary, boundary_rows in zip(medium.boundaries, rows[1:], strict=True)
    )
    return MediumInPieces(
        speed=medium.speed, boundaries=boundaries, attenuation=medium.attenuation, rows=rows[0]
    )
