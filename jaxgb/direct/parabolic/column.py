"""The operator X = k₀⁻²·(ρ ∂z ρ⁻¹ ∂z + k²) − 1 at one range, as M⁻¹K for linear elements in depth.

`assemble` turns a `Column` of the sea into the mass matrix M and the stiffness matrix K. `stencil`
and `lagrange_weights` interpolate the field between the nodes.

Lengths are in radians of k₀, and V = (k/k₀)² − 1 is called the potential. Three things make the
elements accurate to the fourth order:

- The mass matrix has Numerov's weights, 5/12 and 1/12.
- That scales a wave's flux by 1 − (V − X)h²/12 in cells of the length h. So 1/ρ is multiplied by
  1 + Vh²/12, after which the scale is the same on both sides of a boundary.
- In a cell that a boundary cuts, the basis functions have the kink that keeps ρ⁻¹∂u/∂z continuous.

Past the last real cell come a few of complex length, which absorb every outgoing wave: a perfectly
matched layer. Their weights give them exactly the impedance of a real cell.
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
"""The number of nodes in an interpolation, which puts its error below that of the elements."""
# A node within this fraction of a cell from a boundary counts as on it, whatever the rounding.
_ON_BOUNDARY = 1e-2
# The water's field is extrapolated past a boundary by at most this many cells, since a polynomial
# grows quickly outside its nodes.
_MAX_EXTRAPOLATION = 2.0


class Tridiagonal(NamedTuple):
    """A symmetric tridiagonal matrix.

    Attributes:
        row_sums: These stand in for the diagonal, since they keep their digits in float32.
        off_diagonal: The entry that couples the two nodes of each cell.
    """

    row_sums: Inexact[Array, " nodes"]
    off_diagonal: Inexact[Array, " cells"]

    def __matmul__(self, u: Inexact[Array, " nodes"]) -> Inexact[Array, " nodes"]:
        flux = self.off_diagonal * jnp.diff(u)
        return self.row_sums * u + _sum_on_nodes(flux, -flux)

    def solve(self, load: Inexact[Array, " nodes"]) -> Inexact[Array, " nodes"]:
        """Return the u for which `self @ u` is the `load`."""
        upper = _padded(self.off_diagonal, before=0, after=1)
        lower = _padded(self.off_diagonal, before=1, after=0)
        diagonal = self.row_sums - lower - upper

        def solve(right_side: Array) -> Array:
            columns = right_side[..., None]
            return jax.lax.linalg.tridiagonal_solve(lower, diagonal, upper, columns)[..., 0]

        u = solve(load)
        if u.real.dtype == np.float32:
            # The rounding of the diagonal shifts X, and thousands of steps would add that up. One
            # step of iterative refinement removes it, since the product uses the row sums.
            return u + solve(load - self @ u)
        return u


def _padded(values: Array, *, before: int, after: int) -> Array:
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


def _sum_on_nodes(upper: Inexact[Array, "... cells"], lower: Inexact[Array, "... cells"]) -> Array:
    """Add up what each cell gives to its `upper` node, and to its `lower` one."""
    return _padded(upper, before=0, after=1) + _padded(lower, before=1, after=0)


class Layer(NamedTuple):
    """A material's coefficients in (conductance·u')' + (potential − X·mass)·u = 0."""

    conductance: Inexact[Array, "..."]
    mass: Inexact[Array, "..."]
    potential: Inexact[Array, "..."]

    @classmethod
    def of_fluid(cls, density: Array | float, potential: Array, spacing: Array) -> "Layer":
        """Return the coefficients of a fluid, in cells that are `spacing` radians long."""
        mass = (1 + potential * (spacing**2 / 12)) * (1 / density)
        return cls(conductance=mass, mass=mass, potential=mass * potential)

    def take(self, index: AnyArray | int) -> "Layer":
        """Index the first axis of each coefficient."""
        return Layer(*(coefficient[index] for coefficient in self))


class Column(NamedTuple):
    """The sea at one range.

    Attributes:
        ends: Where the water starts and ends, in cells from the first node.
        rounding: For each end, the distance from a node, in cells, within which it passes smoothly
            from one cell into the next.
        outside: The material above the water, and that below it.
        water: The mean of the water in each cell.
        moment: The mean of V·(s − 1/2) in each cell, where s goes from 0 to 1 across it.
    """

    ends: Float[Array, "2"]
    rounding: Float[AnyArray, "2"]
    outside: Layer
    water: Layer
    moment: Inexact[Array, " cells"]


class Operator(NamedTuple):
    """The matrices M and K of X = M⁻¹K."""

    mass: Tridiagonal
    stiffness: Tridiagonal

    def shifted(self, pole: Inexact[Array, ""]) -> Tridiagonal:
        """Return K − pole·M."""
        return jax.tree.map(lambda m, k: k - pole * m, self.mass, self.stiffness)

    def resolve(self, poles: Array, load: Array) -> Inexact[Array, "terms nodes"]:
        """Return (K − pole·M)⁻¹·load for each of the poles."""

        def solve(pole: Array) -> Array:
            return self.shifted(pole).solve(load)

        # A GPU takes the solves side by side. A CPU takes them in turn, which keeps them in cache.
        return jax.vmap(solve)(poles) if devices.is_gpu() else jax.lax.map(solve, poles)


class _Integrals(NamedTuple):
    """A coefficient's integrals over each cell, whose lower node has the basis function φ.

    Attributes:
        upper: The integral with the weight 1 − φ.
        lower: That with the weight φ.
        product: That with the weight φ·(1 − φ).
    """

    upper: Inexact[Array, " cells"]
    lower: Inexact[Array, " cells"]
    product: Inexact[Array, " cells"]


class _Elements(NamedTuple):
    """The integrals over each cell, taken to have unit length. `conductance` is 1/∫ρ."""

    conductance: Inexact[Array, " cells"]
    mass: _Integrals
    potential: _Integrals


def _three_layers(column: Column, water: Layer) -> tuple[Layer, Layer, Layer]:
    """Return the material above the water, the `water`, and the material below it."""
    return column.outside.take(0), water, column.outside.take(1)


def _whole_elements(column: Column, cells: Float[Array, " cells"]) -> _Elements:
    """Integrate as if each cell held only the material at its middle, so that φ is linear."""
    is_above = cells + 0.5 < column.ends[0]
    is_below = cells + 0.5 > column.ends[1]
    conductance, mass, potential = (
        jnp.where(is_above, above, jnp.where(is_below, below, water))
        for above, water, below in zip(*_three_layers(column, column.water), strict=True)
    )
    # The variation of V across a cell of water moves some of its integral to the other node.
    moment = jnp.where(is_above | is_below, 0, column.moment)
    return _Elements(
        conductance=conductance,
        mass=_Integrals(upper=mass / 2, lower=mass / 2, product=mass / 6),
        potential=_Integrals(
            upper=potential / 2 - moment, lower=potential / 2 + moment, product=potential / 6
        ),
    )


def _fraction_above(offset: Float[Array, " cells"], rounding: AnyArray) -> Float[Array, " cells"]:
    """Return the fraction of each cell above a boundary that is `offset` below its upper node.

    That is a ramp from 0 to 1. Its two corners are rounded, so that the result has two continuous
    derivatives as the boundary crosses a node. The rounding only swaps two slivers across the node,
    and keeps their lengths.
    """

    # A boundary often lies exactly on a node. `clip` and `abs` would not agree on its side there,
    # so both are written with `where`.
    def corner(distance: Array) -> Array:
        overlap = jnp.maximum(rounding - jnp.where(distance < 0, -distance, distance), 0)
        return overlap**3 / (6 * jnp.maximum(rounding, _ON_BOUNDARY) ** 2)

    ramp = jnp.where(offset < 0, 0, jnp.where(offset < 1, offset, 1))
    return ramp + corner(offset) - corner(offset - 1)


def _cut_elements(column: Column, cells: Int[Array, " cut"]) -> _Elements:
    """Integrate over cells that hold up to three layers, which the first axis runs over."""
    top = _fraction_above(column.ends[0] - cells, column.rounding[0])
    bottom = _fraction_above(column.ends[1] - cells, column.rounding[1])
    bottom = jnp.where(bottom < top, top, bottom)
    fractions = jnp.stack([top, bottom - top, 1 - bottom])
    layers = _three_layers(column, column.water.take(cells))
    conductance, mass, potential = (
        jnp.stack(jnp.broadcast_arrays(*by_layer)) for by_layer in zip(*layers, strict=True)
    )

    # φ is linear in each layer, and rises through it in proportion to the layer's ∫ρ.
    resistances = fractions * reciprocal(conductance)
    rise_above, rise_in_water, _ = resistances.real / total(resistances.real)[None]
    phi_start = jnp.stack([0 * rise_above, rise_above, rise_above + rise_in_water])
    phi_end = jnp.stack([rise_above, rise_above + rise_in_water, 1 + 0 * rise_above])
    mean = (phi_start + phi_end) / 2
    mean_square = (phi_start**2 + phi_start * phi_end + phi_end**2) / 3
    mean_weights = (1 - mean, mean, mean - mean_square)
    upper, lower, product = (fractions * weight for weight in mean_weights)

    moment = column.moment[cells] * fractions[1]
    return _Elements(
        conductance=reciprocal(total(resistances)),
        mass=_Integrals(
            upper=total(upper * mass), lower=total(lower * mass), product=total(product * mass)
        ),
        potential=_Integrals(
            upper=total(upper * potential) - moment,
            lower=total(lower * potential) + moment,
            product=total(product * potential),
        ),
    )


def assemble(column: Column, spacing: Array, stretch: Inexact[AnyArray, " cells"]) -> Operator:
    """Return the matrices M and K of a column.

    Args:
        column: The sea at one range.
        spacing: The length of a real cell, in radians.
        stretch: Each cell's length over `spacing`. It is 1 outside the absorbing layers.
    """
    # Only the cells on either side of the node that is nearest to a boundary can be cut.
    nearest_nodes = jnp.round(column.ends).astype(np.int32)
    beside_boundaries = (nearest_nodes[:, None] + np.array([[-1, 0]])).ravel()
    cut_cells = jnp.clip(beside_boundaries, 0, len(stretch) - 1)
    cells = jnp.arange(len(stretch), dtype=spacing.dtype)
    conductance, mass, potential = jax.tree.map(
        lambda whole, cut: whole.at[cut_cells].set(cut),
        _whole_elements(column, cells),
        _cut_elements(column, cut_cells),
    )

    length = spacing * stretch
    inverse_stretch = reciprocal(stretch)
    # In a real cell this halves the product's integral, 1/6, to Numerov's weight. In a stretched
    # one it keeps the impedance of a real cell.
    coupling = length * (1.5 - inverse_stretch**2)
    return Operator(
        mass=Tridiagonal(
            row_sums=_sum_on_nodes(length * mass.upper, length * mass.lower),
            off_diagonal=coupling * mass.product,
        ),
        stiffness=Tridiagonal(
            row_sums=_sum_on_nodes(length * potential.upper, length * potential.lower),
            off_diagonal=coupling * potential.product
            + conductance * inverse_stretch * (1 / spacing),
        ),
    )


def lagrange_weights(offset: Float[Array, "*points"]) -> Float[Array, "*points stencil"]:
    """Return the weights of the nodes 0, 1, 2... in their polynomial's value at each `offset`."""
    # The weight of the node j is Π (offset − m)/(j − m), over the other nodes m.
    nodes = np.arange(STENCIL)
    other_nodes = np.array([np.delete(nodes, node) for node in nodes], offset.dtype)
    scales = 1 / (nodes[:, None] - other_nodes).prod(1).astype(offset.dtype)
    # The axes are (points, j, m).
    factors = offset.reshape(-1, 1, 1) - other_nodes[None]
    products = functools.reduce(operator.mul, jnp.unstack(factors, axis=2))
    return (products * scales[None]).reshape(*offset.shape, STENCIL)


def stencil(
    position: Float[Array, "*points"], ends: Float[Array, "2"], rounding: Float[AnyArray, "2"]
) -> tuple[Int[Array, "*points stencil"], Float[Array, "*points"]]:
    """Return the nodes in the water that lie round each position, and its offset from the first.

    Args:
        position: The depths to interpolate at, in cells from the first node.
        ends: As in a `Column`.
        rounding: As in a `Column`.
    """
    # A window that a boundary cuts needs the field to go on smoothly behind it.
    in_water = jnp.clip(position, ends[0], ends[1])
    position = in_water + _MAX_EXTRAPOLATION * jnp.tanh((position - in_water) / _MAX_EXTRAPOLATION)

    # The stencil is centred if it can be, but never crosses a boundary, where the field has a kink.
    first = jnp.floor(position) - (STENCIL // 2 - 1)
    last_water_node = jnp.floor(ends[1] - rounding[1] + _ON_BOUNDARY)
    first = jnp.minimum(first, last_water_node - (STENCIL - 1))
    first_water_node = jnp.ceil(ends[0] + rounding[0] - _ON_BOUNDARY)
    first = jnp.maximum(first, first_water_node)
    nodes = first.astype(np.int32).reshape(-1, 1) + np.arange(STENCIL, dtype=np.int32)[None]
    return nodes.reshape(*position.shape, STENCIL), position - first
