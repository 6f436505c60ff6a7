"""The source as a load on the nodes, with its pattern.

A pattern w(θ) is applied to the sea's own modes, so it is right at any distance from a boundary.
With t = sin²θ at the source, whose depth is z₀ and whose wavenumber is k, the load is

    even(t)·δ(z − z₀) + odd(t)·(i/k)·∂δ(z − z₀)/∂z₀,

where even ± odd·sin θ = w(±θ). Both functions are Chebyshev series in x = 2/(1 + (t + t₀)/c) − 1,
which takes the whole spectrum, t ≥ −t₀, to (−1, 1]. Each term costs one solve.

`pattern_series` finds the series when a plan is made. At each y, `point_loads` puts δ and its
derivative on the nodes, and `source_load` applies the series to them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from ...numerics.loops import checkpointed_scan
from ...numerics.matrices import AnyArray
from ...runtime.engines import stage
from ...runtime.programs import MILD
from .column import Column, assemble, lagrange_weights, stencil
from .sea import Sea

# The constant c. The series then resolves angles evenly up to about 40°.
_SERIES_SCALE = 0.4
# This many terms resolve a third of a degree. They cost about as much as a short march.
_MAX_TERMS = 512
# The series is found from this many angles, so that little of a sharp edge aliases.
_SAMPLED_ANGLES = 8 * _MAX_TERMS
# A series that is cut short is faded out by exp(−36·(n/N)^this), so that its edges do not ring.
_FILTER_ORDER = 8


class Pattern(NamedTuple):
    """A source's pattern, or those of all the sources.

    Attributes:
        series: The Chebyshev coefficients of even(t) and odd(t).
        margin: t₀. Modes that are slower than the water at the source have t down to −t₀.
    """

    series: Complex[AnyArray, "*sources terms 2"]
    margin: Float[AnyArray, ""]


class SourceSite(NamedTuple):
    """The sea round a source, as far as its load depends on it.

    Attributes:
        column: The sea at the source's range.
        spacing: The length of a real cell, in radians.
        stretch: Each cell's length, over that of a real one.
        potential: The real part of V at the source.
        loads: The source's `point_loads`.
    """

    column: Column
    spacing: Float[Array, ""]
    stretch: Complex[Array, " cells"]
    potential: Float[Array, ""]
    loads: Complex[Array, "2 nodes"]


def pattern_series(
    weights: Callable[[np.ndarray], np.ndarray], margin: float, aperture: float, tol: float
) -> Complex[np.ndarray, "terms 2"]:
    """Return the Chebyshev coefficients of even(t) and odd(t).

    Args:
        weights: It returns the pattern at some angles, which are positive downward.
        margin: t₀.
        aperture: The steepest angle that matters. The pattern is taken as constant beyond it.
        tol: The relative error at which the series is cut off.
    """
    # At the Chebyshev point x = cos 2φ, t = c·tan²φ − t₀.
    half_angles = np.pi / 2 * (np.arange(_SAMPLED_ANGLES) + 0.5) / _SAMPLED_ANGLES
    squared_sines = _SERIES_SCALE * np.tan(half_angles) ** 2 - margin
    # The lower limit keeps the division by sin θ finite.
    sines = np.sqrt(np.clip(squared_sines, np.finfo(np.float32).eps, np.sin(aperture) ** 2))
    down, up = weights(np.arcsin(np.stack([sines, -sines])))
    even_and_odd = np.stack([down + up, (down - up) / sines], 1) / 2
    series = np.asarray(scipy.fft.dct(even_and_odd, axis=0)) / _SAMPLED_ANGLES
    series[0] /= 2

    # The odd part enters the pattern times sin θ.
    energies = (abs(series) ** 2) @ [1, np.sin(aperture) ** 2]
    tail_energies = np.cumsum(energies[::-1])[::-1]
    terms = np.count_nonzero(tail_energies > tol**2 * tail_energies[0])
    if terms <= _MAX_TERMS:
        return series[: max(terms, 1)]
    fade = np.exp(np.log(np.finfo(float).eps) * np.linspace(0, 1, _MAX_TERMS) ** _FILTER_ORDER)
    return series[:_MAX_TERMS] * fade[:, None]


def point_loads(
    sea: Sea, depth: Float[Array, ""], ends: Float[Array, "2"], potential: Complex[Array, ""]
) -> Complex[Array, "2 nodes"]:
    """Return δ(z − z₀) and (i/k)·∂δ/∂z₀ as loads on the nodes.

    Args:
        sea: The sea at one y and one frequency.
        depth: The source's depth z₀.
        ends: Where the water starts and ends at the source's range, in cells.
        potential: V at the source.
    """
    nodes, offset = stencil(sea.in_cells(depth), ends, sea.grid.rounding)
    spacing = sea.spacing
    node_count = len(sea.grid.stretch) + 1

    def delta(offset: Array) -> Array:
        # The elements scale every flux by 1 + Xh²/12. So the load is scaled alike, with X = ∂z² + V
        # and a second difference for ∂z².
        above, here, below = lagrange_weights(offset + np.array([-1.0, 0.0, 1.0]))
        return here + (above - 2 * here + below + potential * spacing**2 * here) / 12

    monopole, derivative = jax.jvp(delta, (offset,), (jnp.ones_like(offset),))
    # The derivative is per cell, and a cell is h·√(1 + V) radians of k long.
    dipole = 1j * derivative / (spacing * jnp.sqrt(1 + potential.real))
    loads = jnp.stack([monopole, dipole])
    zeros = jnp.zeros((2, node_count), loads.dtype)
    return jax.lax.dynamic_update_slice_in_dim(zeros, loads, nodes[0], axis=1)


@stage("Compiling the source", MILD)
def source_load(site: SourceSite, pattern: Pattern) -> Complex[Array, " nodes"]:
    """Return the load that starts a march: the pattern's series, applied to the point loads."""
    loads = site.loads
    potential = site.potential
    if len(pattern.series) == 1:
        return pattern.series[0, 0] * loads[0] + pattern.series[0, 1] * loads[1]

    # The series is valid on the real axis only, so the modes are those of the sea without its
    # attenuation or its absorbing layers.
    column = jax.tree.map(jnp.real, site.column)
    # A material that is slower than the reference speed would have modes below t = −t₀.
    outside = column.outside._replace(potential=jnp.minimum(column.outside.potential, 0))
    operator = assemble(column._replace(outside=outside), site.spacing, abs(site.stretch))
    operator = jax.tree.map(lambda array: array.astype(loads.dtype), operator)
    # t = (V − X)/(1 + V), so that x + 1 = −2c(1 + V)/(X − pole).
    pole = potential + (1 + potential) * (_SERIES_SCALE + pattern.margin)
    shifted = operator.shifted(pole)

    def times_x(load: Array) -> Array:
        return -2 * _SERIES_SCALE * (1 + potential) * (operator.mass @ shifted.solve(load)) - load

    # Clenshaw's recurrence is bₙ = aₙ + 2x·bₙ₊₁ − bₙ₊₂, from the last term down to the first. The
    # sum is b₀, if that last step has x in place of 2x.
    def clenshaw_step(carry: tuple[Array, Array], term: tuple[Array, Array]) -> tuple[tuple, None]:
        b_next, b_after_next = carry
        (even, odd), factor = term
        b = even * loads[0] + odd * loads[1] + factor * times_x(b_next) - b_after_next
        return (b, b_next), None

    factors = np.r_[np.full(len(pattern.series) - 1, 2), 1].astype(site.spacing.dtype)
    zero = jnp.zeros_like(loads[0])
    (load, _), _ = checkpointed_scan(clenshaw_step, (zero, zero), (pattern.series[::-1], factors))
    return load
