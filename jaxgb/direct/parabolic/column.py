"""The operator X = k₀⁻²·(ρ ∂z ρ⁻¹ ∂z + k²) − 1 at one range, as M⁻¹K for linear elements in depth.

Lengths are in radians of k₀, and V = (k/k₀)² − 1 is called the potential. Three things make the
elements of the fourth order:

- The mass matrix has Numerov's weights, 5/12 and 1/12.
- That scales a wave's flux by 1 − (V − X)h²/12 in cells of the length h. So 1/ρ is multiplied by
  1 + Vh²/12, after which the scale is the same on both sides of a boundary.
- In a cell that a boundary cuts, the basis functions have the kink that keeps ρ⁻¹∂u/∂z continuous.

Past the last real cell come a few of complex length, which absorb every outgoing wave: a perfectly
matched layer. Their weights give them the very impedance of a real cell.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...numerics.matrices import AnyArray, reciprocal, total
from ...runtime import devices

STENCIL = 6
"""Nodes through which the field is interpolated. Its error is then below that of the elements."""
# A node within this fraction of a cell from a boundary is on it, whatever the rounding.
_ON_BOUNDARY = 1e-2
# The water's field is continued past a boundary by at most so many cells.
_MAX_OVERHANG = 2.0


class Tridiagonal(NamedTuple):
    """A symmetric matrix, by the sums of its rows: those keep their digits in float32."""

    sums: Inexact[Array, " nodes"]
    off_diagonal: Inexact[Array, " cells"]

    def __matmul__(self, u: Inexact[Array, " nodes"]) -> Inexact[Array, " nodes"]:
        flux = self.off_diagonal * jnp.diff(u)
        return self.sums * u + _on_nodes(flux, -flux)

    def solve(self, load: Inexact[Array, " nodes"]) -> Inexact[Array, " nodes"]:
        upper, lower = _padded(self.off_diagonal, 0, 1), _padded(self.off_diagonal, 1, 0)
        diagonals = lower, self.sums - lower - upper, upper

        def solve(right: Array) -> Array:
            return jax.lax.linalg.tridiagonal_solve(*diagonals, right[..., None])[..., 0]

        u = solve(load)
        # The rounding of the diagonal shifts X, and thousands of steps would add that up.
        return u + solve(load - self @ u) if u.real.dtype == np.float32 else u


def _padded(values: Array, before: int, after: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def _on_nodes(upper: Inexact[Array, "... cells"], lower: Inexact[Array, "... cells"]) -> Array:
    """The sum of what each cell gives to its upper node, and to its lower one."""
    return _padded(upper, 0, 1) + _padded(lower, 1, 0)


class Layer(NamedTuple):
    """A material's coefficients in (conductance·u')' + (potential − X·mass)·u = 0."""

    conductance: Inexact[Array, "..."]
    mass: Inexact[Array, "..."]
    potential: Inexact[Array, "..."]

    @classmethod
    def of_fluid(cls, density: Array | float, potential: Array, spacing: Array) -> "Layer":
        mass = (1 + potential * (spacing**2 / 12)) * (1 / density)
        return cls(mass, mass, mass * potential)


class Column(NamedTuple):
    """The sea at one range.

    Attributes:
        ends: Where the water starts and ends, in cells from the first node.
        rounding: For each end, the cells over which it passes from one cell into the next.
        outside: The materials above the water and below it.
        water: That in each cell, as its mean.
        moment: The mean of V·(s − 1/2) in each cell, where s goes from 0 to 1.
    """

    ends: Float[Array, "2"]
    rounding: Float[AnyArray, "2"]
    outside: Layer
    water: Layer
    moment: Inexact[Array, " cells"]


class Operator(NamedTuple):
    """M and K."""

    mass: Tridiagonal
    stiffness: Tridiagonal

    def shifted(self, pole: Inexact[Array, ""]) -> Tridiagonal:
        """K − pole·M."""
        return jax.tree.map(lambda m, k: k - pole * m, self.mass, self.stiffness)

    def resolve(self, poles: Array, load: Array) -> Inexact[Array, "terms nodes"]:
        """(K − pole·M)⁻¹·load for each pole: side by side on a GPU, in turn in a CPU's cache."""

        def solve(pole: Array) -> Array:
            return self.shifted(pole).solve(load)

        return jax.vmap(solve)(poles) if devices.is_gpu() else jax.lax.map(solve, poles)


def _fraction_above(offset: Float[Array, " cells"], rounding: AnyArray) -> Float[Array, " cells"]:
    """Of each cell, for a boundary at this `offset` from its upper node.

    The ramp's two corners are rounded, so that the result has two continuous derivatives as the
    boundary crosses a node. That only swaps two slivers across the node, and keeps their lengths.
    """

    # A boundary often lies exactly on a node. `clip` and `abs` would not agree on its side there.
    def corner(distance: Array) -> Array:
        overlap = jnp.maximum(rounding - jnp.where(distance < 0, -distance, distance), 0)
        return overlap**3 / (6 * jnp.maximum(rounding, _ON_BOUNDARY) ** 2)

    ramp = jnp.where(offset < 0, 0, jnp.where(offset < 1, offset, 1))
    return ramp + corner(offset) - corner(offset - 1)


class _Elements(NamedTuple):
    """The integrals over each cell of unit length, whose lower node has the basis function φ.

    `conductance` is 1/∫ρ. The others are weighted by 1 − φ, by φ and by their product.
    """

    conductance: Inexact[Array, " cells"]
    mass: tuple[Array, Array, Array]
    potential: tuple[Array, Array, Array]


def _layers(column: Column, water: Layer) -> tuple[Layer, Layer, Layer]:
    above, below = (Layer(*(each[side] for each in column.outside)) for side in (0, 1))
    return above, water, below


def _whole_elements(column: Column, cells: Float[Array, " cells"]) -> _Elements:
    """As if each cell held only the material at its middle, so that φ is linear."""
    is_above, is_below = cells + 0.5 < column.ends[0], cells + 0.5 > column.ends[1]
    conductance, mass, potential = (
        jnp.where(is_above, above, jnp.where(is_below, below, water))
        for above, water, below in zip(*_layers(column, column.water), strict=True)
    )
    tilt = jnp.where(is_above | is_below, 0, column.moment)
    return _Elements(
        conductance,
        (mass / 2, mass / 2, mass / 6),
        (potential / 2 - tilt, potential / 2 + tilt, potential / 6),
    )


def _cut_elements(column: Column, cells: Int[Array, " cut"]) -> _Elements:
    """For cells that hold up to three layers. φ rises through each in proportion to its ∫ρ."""
    top, bottom = (_fraction_above(column.ends[j] - cells, column.rounding[j]) for j in (0, 1))
    bottom = jnp.where(bottom < top, top, bottom)
    fractions = jnp.stack([top, bottom - top, 1 - bottom])
    layers = _layers(column, Layer(*(each[cells] for each in column.water)))
    conductance, mass, potential = (
        jnp.stack(jnp.broadcast_arrays(*each)) for each in zip(*layers, strict=True)
    )
    resistances = fractions * reciprocal(conductance)
    above, water, _ = resistances.real / total(resistances.real)[None]
    start = jnp.stack([0 * above, above, above + water])
    end = jnp.stack([above, above + water, 1 + 0 * above])
    mean, mean_square = (start + end) / 2, (start**2 + start * end + end**2) / 3
    upper, lower, product = (fractions * each for each in (1 - mean, mean, mean - mean_square))
    tilt = column.moment[cells] * fractions[1]
    return _Elements(
        reciprocal(total(resistances)),
        (total(upper * mass), total(lower * mass), total(product * mass)),
        (
            total(upper * potential) - tilt,
            total(lower * potential) + tilt,
            total(product * potential),
        ),
    )


def assemble(column: Column, spacing: Array, stretch: Inexact[AnyArray, " cells"]) -> Operator:
    """A cell's length is `spacing` times its `stretch`, which is 1 outside the absorbing layer."""
    # Only the cells on either side of the node that is nearest to a boundary can be cut.
    nearest = jnp.round(column.ends).astype(np.int32)
    cut = jnp.clip((nearest[:, None] + np.array([[-1, 0]])).ravel(), 0, len(stretch) - 1)
    cells = jnp.arange(len(stretch), dtype=spacing.dtype)

    def with_cut_cells(whole: Array, exact: Array) -> Array:
        return whole.at[cut].set(exact)

    elements = _whole_elements(column, cells), _cut_elements(column, cut)
    conductance, mass, potential = jax.tree.map(with_cut_cells, *elements)
    length, inverse = spacing * stretch, reciprocal(stretch)
    # In a real cell this halves the product's integral, 1/6, to Numerov's weight.
    coupling = length * (1.5 - inverse**2)
    return Operator(
        mass=Tridiagonal(_on_nodes(length * mass[0], length * mass[1]), coupling * mass[2]),
        stiffness=Tridiagonal(
            _on_nodes(length * potential[0], length * potential[1]),
            coupling * potential[2] + conductance * inverse * (1 / spacing),
        ),
    )


def lagrange_weights(offset: Float[Array, "*points"]) -> Float[Array, "*points stencil"]:
    """Of the nodes 0, 1, 2..., for the polynomial's value at each `offset`."""
    nodes = np.arange(STENCIL)
    others = np.array([np.delete(nodes, node) for node in nodes], offset.dtype)
    scales = 1 / (nodes[:, None] - others).prod(1).astype(offset.dtype)
    factors = offset.reshape(-1, 1, 1) - others[None]
    products = functools.reduce(operator.mul, jnp.unstack(factors, axis=2))
    return (products * scales[None]).reshape(*offset.shape, STENCIL)


def stencil(
    position: Float[Array, "*points"], ends: Float[Array, "2"], rounding: Float[AnyArray, "2"]
) -> tuple[Int[Array, "*points stencil"], Float[Array, "*points"]]:
    """The nodes between the `ends` that lie round each position, and its offset from the first."""
    # A window that a boundary cuts needs the field to go on smoothly behind it.
    inside = jnp.clip(position, ends[0], ends[1])
    position = inside + _MAX_OVERHANG * jnp.tanh((position - inside) / _MAX_OVERHANG)
    first = jnp.floor(position) - (STENCIL // 2 - 1)
    first = jnp.minimum(first, jnp.floor(ends[1] - rounding[1] + _ON_BOUNDARY) - (STENCIL - 1))
    first = jnp.maximum(first, jnp.ceil(ends[0] + rounding[0] - _ON_BOUNDARY))
    nodes = first.astype(np.int32).reshape(-1, 1) + np.arange(STENCIL, dtype=np.int32)[None]
    return nodes.reshape(*position.shape, STENCIL), position - first
