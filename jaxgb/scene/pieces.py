"""A medium in which each ray keeps to one piece of every table, and so meets only polynomials."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..model.lookups import Axis, Lookup, lookups_at, read_tables
from .boundaries import Boundary
from .medium import Medium

Rows = Sequence[Int[Array, " rays"]]


def _in_pieces(function: Any, x: Float[Array, "n rays"], rows: Rows) -> Float[Array, " rays"]:
    def at_point(x: Float[Array, " n"], rows: Sequence[Int[Array, ""]]) -> Array:
        remaining = iter(rows)

        def read(lookup: Lookup) -> Array:
            return lookup.in_piece([next(remaining) for _ in lookup.axes])

        return read_tables(function, read, x).reshape(())

    return jax.vmap(at_point, (1, 0))(x, rows)


def _axes(function: Any, x: Float[Array, "n rays"]) -> list[Axis]:
    def at_point(x: Float[Array, " n"]) -> list[Axis]:
        axes = [axis for lookup in lookups_at(function, x) for axis in lookup.axes]
        return [Axis(edges, coordinate.reshape(())) for edges, coordinate in axes]

    count = len(jax.eval_shape(at_point, x[:, 0]))
    return jax.vmap(at_point, 1, [Axis(None, 0)] * count)(x)  # pyright: ignore


def table_axes(medium: Medium, x: Float[Array, "n rays"]) -> list[list[Axis]]:
    """Those of the speed's tables at x, and then those of each boundary's."""
    return [_axes(medium.speed, x), *(_axes(each.depth, x[:1]) for each in medium.boundaries)]


class BoundaryInPieces(Boundary):
    rows: Rows

    def depths(self, ranges: Float[Array, " rays"]) -> Float[Array, " rays"]:
        return _in_pieces(self.depth, ranges[None], self.rows)


class MediumInPieces(Medium):
    """`rows` holds each ray's piece, on each axis of the speed's tables."""

    rows: Rows

    def speeds(self, x: Float[Array, "n rays"]) -> Float[Array, " rays"]:
        return _in_pieces(self.speed, x, self.rows)

    def with_gradient(self, x: Float[Array, "n rays"]) -> tuple[Array, Array]:
        speed, along = jax.linearize(lambda *x: self.speeds(jnp.stack(x)), *x)
        one, zero = jnp.ones_like(speed), jnp.zeros_like(speed)
        units = [[one if j == k else zero for j in range(len(x))] for k in range(len(x))]
        return speed, jnp.stack([along(*unit) for unit in units])


def in_pieces(medium: Medium, rows: Sequence[Rows]) -> MediumInPieces:
    """The `rows` are grouped as `table_axes` are."""

    def fields(module: Any) -> dict[str, Any]:
        return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}

    boundaries = zip(medium.boundaries, rows[1:], strict=True)
    return MediumInPieces(
        speed=medium.speed,
        boundaries=tuple(BoundaryInPieces(**fields(each), rows=own) for each, own in boundaries),
        attenuation=medium.attenuation,
        rows=rows[0],
    )
