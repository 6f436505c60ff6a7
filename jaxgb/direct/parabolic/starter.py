"""The source as a load on the nodes, with its pattern.

A pattern w(θ) is applied to the sea's own modes, so it is right at any distance from a boundary.
With t = sin²θ at the source and the vertical wavenumber γ, the load is

    even(t)·δ(z − z₀) + odd(t)·(i/k)·∂δ(z − z₀)/∂z₀,

where even ± odd·sin θ = w(±θ). Both functions are Chebyshev series in x = 2/(1 + (t + t₀)/c) − 1,
which takes the whole spectrum, t ≥ −t₀, to (−1, 1]. Each term costs one solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from ...numerics.loops import checkpointed_scan
from ...numerics.matrices import AnyArray
from ...runtime.engines import stage
from ...runtime.programs import MILD
from .column import Column, assemble, lagrange_weights, stencil
from .sea import Sea

# The constant c. The series then resolves angles evenly up to about 40°.
_SCALE = 0.4
# So many terms resolve a third of a degree. They cost about as much as a short march.
_MAX_TERMS = 512
# The series is found from this many angles, so that little of a sharp edge aliases.
_ANGLES = 8 * _MAX_TERMS
# A series that is cut short is faded out by exp(−36·(n/N)^this), so that its edges do not ring.
_FILTER_ORDER = 8


class Pattern(NamedTuple):
    """The coefficients of even(t) and odd(t), and t₀."""

    series: Complex[AnyArray, "*sources terms 2"]
    margin: Float[AnyArray, ""]


class Start(NamedTuple):
    """The sea at the source's range, V at the source, and its `point_loads`."""

    column: Column
    spacing: Float[Array, ""]
    stretch: Complex[Array, " cells"]
    potential: Float[Array, ""]
    loads: Complex[Array, "2 nodes"]


def pattern_series(
    weights: Callable[[np.ndarray], np.ndarray], margin: float, aperture: float, tol: float
) -> Complex[np.ndarray, "terms 2"]:
    """`weights` takes angles, positive downward. Those beyond the `aperture` do not matter."""
    half_angles = np.pi / 2 * (np.arange(_ANGLES) + 0.5) / _ANGLES
    squared_sines = _SCALE * np.tan(half_angles) ** 2 - margin
    sines = np.sqrt(np.clip(squared_sines, np.finfo(np.float32).eps, np.sin(aperture) ** 2))
    down, up = weights(np.arcsin(np.stack([sines, -sines])))
    parts = np.stack([down + up, (down - up) / sines], 1) / 2
    series = np.asarray(scipy.fft.dct(parts, axis=0)) / _ANGLES
    series[0] /= 2
    energies = (abs(series) ** 2) @ [1, np.sin(aperture) ** 2]
    tails = np.cumsum(energies[::-1])[::-1]
    if (count := np.count_nonzero(tails > tol**2 * tails[0])) <= _MAX_TERMS:
        return series[: max(count, 1)]
    fade = np.exp(np.log(np.finfo(float).eps) * np.linspace(0, 1, _MAX_TERMS) ** _FILTER_ORDER)
    return series[:_MAX_TERMS] * fade[:, None]


def point_loads(
    sea: Sea, depth: Float[Array, ""], ends: Float[Array, "2"], potential: Complex[Array, ""]
) -> Complex[Array, "2 nodes"]:
    """δ(z − z₀) and (i/k)·∂δ/∂z₀, for a source at this `depth`, and V there.

    The elements scale every flux by 1 + Xh²/12. So the load is scaled alike, with X = ∂z² + V.
    """
    nodes, offset = stencil(sea.in_cells(depth), ends, sea.grid.rounding)
    spacing, size = sea.spacing, len(sea.grid.stretch) + 1

    def weights(offset: Array) -> Array:
        above, here, below = lagrange_weights(offset + np.array([-1.0, 0.0, 1.0]))
        return here + (above - 2 * here + below + potential * spacing**2 * here) / 12

    value, slope = jax.jvp(weights, (offset,), (jnp.ones_like(offset),))
    loads = jnp.stack([value, 1j * slope / (spacing * jnp.sqrt(1 + potential.real))])
    return jax.lax.dynamic_update_slice_in_dim(
        jnp.zeros((2, size), loads.dtype), loads, nodes[0], 1
    )


@stage("Compiling the source", MILD)
def source_load(start: Start, pattern: Pattern) -> Complex[Array, " nodes"]:
    """The sum of the pattern's series, by Clenshaw's recurrence."""
    column, spacing, stretch, potential, loads = start
    if len(pattern.series) == 1:
        return pattern.series[0, 0] * loads[0] + pattern.series[0, 1] * loads[1]
    # The series holds on the real axis only, so the modes are those of the sea without its losses.
    column = jax.tree.map(jnp.real, column)
    outside = column.outside._replace(potential=jnp.minimum(column.outside.potential, 0))
    operator = assemble(column._replace(outside=outside), spacing, abs(stretch))
    operator = jax.tree.map(lambda part: part.astype(loads.dtype), operator)
    # t = (V − X)/(1 + V), so that x + 1 = −2c(1 + V)/(X − pole).
    pole = potential + (1 + potential) * (_SCALE + pattern.margin)
    shifted = operator.shifted(pole)

    def times_x(load: Array) -> Array:
        return -2 * _SCALE * (1 + potential) * (operator.mass @ shifted.solve(load)) - load

    def recur(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, None]:
        (last, before), ((even, odd), factor) = carry, item
        return (even * loads[0] + odd * loads[1] + factor * times_x(last) - before, last), None

    factors = np.r_[np.full(len(pattern.series) - 1, 2), 1].astype(spacing.dtype)
    zero = jnp.zeros_like(loads[0])
    return checkpointed_scan(recur, (zero, zero), (pattern.series[::-1], factors))[0][0]
