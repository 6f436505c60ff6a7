"""A source in a sea that does not vary with range, by integration over the wavenumber κ.

    u = (1/2π) ∫₀^∞ g(z, κ) K(κr) dκ,      K = κ·J₀(κr) for a point, and 2·cos(κr) for a line,

where g'' + (k² − κ²)g = −δ(z − z₀). With ψ₋ meeting the surface's condition, and ψ₊ the seabed's,
g = ψ₋(min(z, z₀))·ψ₊(max(z, z₀))/(ψ₋'ψ₊ − ψ₋ψ₊'). Both are carried through the water by Magnus's
fourth-order method. The path runs just below the real axis, clear of the modes' poles.

The pilots are the sample values of y from which array sizes are planned.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...model.failures import Failure, Unsupported
from ...numerics.loops import last_at_most
from ...numerics.matrices import AnyArray, squared_modulus
from ...numerics.special import bessel
from ...pipeline.plan import Cost, Result
from ...runtime.engines import Engine
from ...runtime.memory import in_precision
from ...scene.geometry import MIN_SOURCE_PHASE, geometry_of
from ...scene.materials import HalfSpaceReflector
from ...scene.medium import medium_at
from ...scene.sources import pattern_at, patterns_of, positions
from ...summation.tiles import Tiles, tile_coordinates
from ..targets import DirectSolve, axes_of

# A finite step in κ adds copies of the source, at multiples of this many times the maximum range.
PERIOD_IN_RANGES = 4.0
# The path lies this many steps below the real axis. The copies then fall by exp(−4π), and rounding
# errors grow by exp(π).
_OFFSET_STEPS = 2.0
# κ·J₀ is odd, so even steps from 0 would leave an error of 0.1/(kr). The path starts slowly
# instead, and falls this many steps behind, which leaves 1e-4 of that.
LAG_STEPS = 4
# The spectrum is tapered by an error function, which falls within this many widths of its middle.
TAPER_WIDTHS = 4.5
# Past κ = k, a pattern's slope fades out over this fraction of k, as Taylor's series soon fails.
_SLOPE_FADE = 0.03
# The pattern's odd part fades out over this fraction of k, as its factor sin θ grows there.
_ODD_FADE = 0.2
# The wavenumbers in one step of the sum, which bounds its memory.
BLOCK_SIZE = 256
# Between the pilots, a range may be longer than planned by this fraction.
_RANGE_MARGIN = 0.2
# Between the pilots, a boundary may move outward by this fraction of the planned depth.
_DEPTH_MARGIN = 0.1
# Where |s²|² is below this, cosh s and sinh(s)/s come from their series, which avoids 0/0.
_SERIES_THRESHOLD = 1e-8
# The minimum sine of a grazing angle. It keeps evanescent waves within the range of a reflector.
_MIN_GRAZING_SINE = 1e-9
# The minimum range, as a fraction of the maximum. On the axis J₀ is 1, but it is computed from
# Hankel functions, which are infinite there.
_MIN_RANGE_FRACTION = 1e-9
# A receiver is matched to an edge within this many machine epsilons, despite rounding errors.
_DEPTH_MATCH_EPSILONS = 4
# For the estimate of memory: the bytes of a complex number in float64.
_COMPLEX_BYTES = 16
# The arrays that are held at once, both of those for a block and of those for the tiles.
_WORK_ARRAYS = 8
# For the estimate of work: the values that are updated for each wavenumber and depth or range.
_UPDATES_PER_POINT = 4


class _Column(NamedTuple):
    """The cells from one end of the water to the source.

    Attributes:
        side: −1 for the cells above the source, and +1 for those below it.
        edges: The depths of the cells' edges, starting at the end of the water.
        k_squared: k² at the two Gauss nodes of each cell.
    """

    side: int
    edges: Float[Array, " edges"]
    k_squared: Complex[Array, "2 cells"]


class _Solution(NamedTuple):
    """A solution of the depth equation: ψ = value·exp(log_scale) and ψ' = slope·exp(log_scale).

    The common factor is kept apart because an evanescent ψ would overflow.
    """

    value: Complex[Array, "*edges wavenumbers"]
    slope: Complex[Array, "*edges wavenumbers"]
    log_scale: Complex[Array, "*edges wavenumbers"]

    def inner_values(self) -> Complex[Array, "depths wavenumbers"]:
        """Return ψ at all but the first and last edges, without the last edge's common factor."""
        return self.value[1:-1] * jnp.exp(self.log_scale[1:-1] - self.log_scale[-1:])


class _Source(NamedTuple):
    """One source at one frequency.

    Attributes:
        number: Its index among the problem's sources.
        position: Its range and depth.
        k_squared: k² at its depth.
        free_weight: Its beam pattern in the horizontal direction. The free field times this is
            taken out of g, which then decays faster in κ, and is added back in closed form.
    """

    number: Int[Array, ""]
    position: Float[Array, "2"]
    k_squared: Complex[Array, "1"]
    free_weight: Array


@jax.custom_jvp
def _forbid_derivatives(y: Float[Array, " N"]) -> Float[Array, " N"]:
    return y


@_forbid_derivatives.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise Unsupported(
        "`FullWave()` has no derivative here: the sea is range-independent at this y, but varies "
        "with range at nearby values. Use `FrozenBeams()` or `Parabolic()`."
    )


def _vertical_wavenumber(k_squared: Array, kappa_squared: Array) -> Complex[Array, "..."]:
    """Return √(k² − κ²), with the branch cut turned away so that evanescent waves decay."""
    return jnp.sqrt(1j) * jnp.sqrt(-1j * (k_squared - kappa_squared))


def _sweep(
    column: _Column, start: tuple[Array, Array], kappa_squared: Complex[Array, " wavenumbers"]
) -> _Solution:
    """Integrate ψ'' = (κ² − k²)ψ across the column from `start`, which is ψ and ψ' at its end.

    Over a cell of signed height h, with k₁² and k₂² at its Gauss nodes, Magnus's method multiplies
    (ψ, ψ') by exp(M), where

        M = [[a, h], [b, −a]],      a = (√3/12)·h²·(k₂² − k₁²),      b = h·(κ² − (k₁² + k₂²)/2).

    Since M² = s²·I with s² = a² + hb, exp(M) = cosh(s)·I + (sinh(s)/s)·M.
    """

    def cross_cell(old: _Solution, cell: tuple) -> tuple[_Solution, _Solution]:
        h, k1_squared, k2_squared = cell
        b = h * (kappa_squared - (k1_squared + k2_squared) / 2)
        a = 3**0.5 / 12 * h * h * (k2_squared - k1_squared)
        s_squared = a * a + h * b
        is_small = squared_modulus(s_squared) < _SERIES_THRESHOLD
        s = jnp.sqrt(jnp.where(is_small, 1, s_squared))
        # Unless s is small, these two leave out the factor exp(s), which goes into `log_scale`.
        decay = jnp.exp(-2 * s)
        cosh = jnp.where(is_small, 1 + s_squared / 2, (1 + decay) / 2)
        sinh_over_s = jnp.where(is_small, 1 + s_squared / 6, (1 - decay) / (2 * s))
        value = cosh * old.value + sinh_over_s * (a * old.value + h * old.slope)
        slope = cosh * old.slope + sinh_over_s * (b * old.value - a * old.slope)
        norm = jax.lax.stop_gradient(
            jnp.sqrt(squared_modulus(value) + squared_modulus(slope) / abs(k1_squared))
        )
        new = _Solution(
            value=value / norm,
            slope=slope / norm,
            log_scale=old.log_scale + jnp.log(norm) + jnp.where(is_small, 0, s),
        )
        return new, new

    first = _Solution(*start, log_scale=0 * kappa_squared)
    _, later = jax.lax.scan(cross_cell, first, (jnp.diff(column.edges), *column.k_squared))
    return jax.tree.map(lambda row, rows: jnp.concatenate([row[None], rows]), first, later)


class Wavenumbers(DirectSolve):
    """The integral over the horizontal wavenumber κ, by the midpoint rule along a complex path.

    Attributes:
        depths: The edges of the cells, in ascending order. They include every receiver's depth.
        depth_span: The planned top and bottom of the water.
        step: The step in κ.
        taper_width: The width in κ over which the spectrum is tapered to zero.
        min_speed: The minimum speed that was planned for. The taper starts at its wavenumber.
        max_range: The maximum range from a source that was planned for.
        count: The number of wavenumbers, which is a multiple of `BLOCK_SIZE`.
        is_differentiable: Whether the sea is also range-independent at values of y near the pilots.
    """

    depths: Float[AnyArray, " depths"]
    depth_span: Float[AnyArray, "2"]
    step: Float[AnyArray, ""]
    taper_width: Float[AnyArray, ""]
    min_speed: Float[AnyArray, ""]
    max_range: Float[AnyArray, ""]
    count: int = eqx.field(static=True)
    is_differentiable: bool = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        return super().__call__(y if self.is_differentiable else _forbid_derivatives(y))

    @property
    def _has_pattern(self) -> bool:
        return any(source.pattern for source in self.problem.waves)

    def solve(self, y: Array, frequency: Array, source: Array, engine: Engine) -> Result:
        omega = self.omegas[frequency]
        origin = positions(self.problem, y)[:, source]
        tiles = self.targets.readout.tiles
        # The depths of the column's two ends, by side. A boundary replaces the planned one.
        ends: dict[int, Any] = dict(zip((-1, 1), self.depth_span, strict=True))
        for boundary in medium_at(self.problem, y).boundaries:
            ends[boundary.side] = boundary.depth(jnp.zeros(1))
        columns = [
            self._column(y, omega, side=side, end=end, source_depth=origin[1])
            for side, end in ends.items()
        ]
        k_squared = self._k_squared_at_depths(y, omega, origin[1:])
        horizontal_pattern, _ = self._pattern_parts(source, cosine=jnp.ones(1))
        emitter = _Source(source, origin, k_squared, free_weight=jnp.ravel(horizontal_pattern)[0])

        # The checkpoint saves memory: reverse mode recomputes each block's sweeps.
        @jax.checkpoint
        def add_block(field: Array, first_index: Array) -> tuple[Array, None]:
            kappa, weight = self._path(omega, first_index)
            above, below = (
                _sweep(column, self._boundary_values(y, omega, column, kappa**2), kappa**2)
                for column in columns
            )
            for sign, green in self._green_functions(emitter, above, below, kappa):
                read_tile = functools.partial(
                    self._sum_block, green * weight[None], kappa, source_range=origin[0], sign=sign
                )
                field += jax.lax.map(read_tile, tiles)
            return field, None

        first_indices = jnp.arange(0, self.count, BLOCK_SIZE, dtype=float)
        field, _ = jax.lax.scan(add_block, jnp.zeros(tiles.shape, complex), first_indices)
        r, z = tile_coordinates(tiles)
        field += self._free_field(emitter, r, z)
        return field, self._failures(omega, origin, columns, r)

    def _k_squared_at_depths(self, y: Array, omega: Array, z: Array) -> Complex[Array, "..."]:
        return self._k_squared(y, omega, jnp.stack([0 * z, z]))

    def _column(
        self, y: Array, omega: Array, side: int, end: Array, source_depth: Array
    ) -> _Column:
        """Return the cells from the depth `end` to the source, on one `side` of the source."""
        # The shapes are static, so every one of the `depths` is an edge. Those outside this stretch
        # are moved to its ends, where their cells have no height.
        z = jnp.asarray(self.depths)[::-side]
        is_past_source = side * (z - source_depth) < 0
        is_past_end = side * (z - end) > 0
        z = jnp.where(is_past_source, source_depth, jnp.where(is_past_end, end, z))
        edges = jnp.concatenate([end[None], z, source_depth[None]])
        # The two Gauss nodes lie h/√12 on either side of a cell's middle.
        middles = (edges[1:] + edges[:-1])[None] / 2
        nodes = middles + np.array([[-1], [1]]) * jnp.diff(edges)[None] / 12**0.5
        return _Column(side, edges, self._k_squared_at_depths(y, omega, nodes))

    def _path(
        self, omega: Array, first_index: Array
    ) -> tuple[Complex[Array, " wavenumbers"], Complex[Array, " wavenumbers"]]:
        """Return one block of the wavenumbers κ, and their weights, which are dκ/2π times a taper.

        For evenly spaced s, the path is κ = t − i·offset·tanh(t/(2·offset)), where
        t = s − lag·tanh(s/lag).
        """
        s = (first_index + np.arange(BLOCK_SIZE) + 0.5) * self.step
        lag = LAG_STEPS * self.step
        ramp = jnp.tanh(s / lag)
        offset = _OFFSET_STEPS * self.step
        t = s - lag * ramp
        taper_middle = omega / self.min_speed + TAPER_WIDTHS * self.taper_width
        descent = jnp.tanh(t / (2 * offset))
        # dκ/ds is the product of dt/ds = ramp² and dκ/dt = 1 − (i/2)·(1 − descent²).
        weight = self.step / (2 * np.pi) * ramp**2 * (1 - 0.5j * (1 - descent**2))
        kappa = t - 1j * offset * descent
        taper = jax.scipy.special.ndtr((taper_middle - t) / self.taper_width)
        return kappa, weight * taper

    def _boundary_values(
        self, y: Array, omega: Array, column: _Column, kappa_squared: Array
    ) -> tuple[Array, Array]:
        """Return ψ and ψ' at the end of the water at which `column` starts."""
        side = column.side
        k_squared = self._k_squared_at_depths(y, omega, column.edges[0][None])
        vertical = _vertical_wavenumber(k_squared, kappa_squared)
        for boundary in medium_at(self.problem, y).boundaries:
            if boundary.side != side:
                continue
            if isinstance(boundary.reflection, HalfSpaceReflector):
                admittance = boundary.reflection.admittance(kappa_squared / omega**2)
                return 1 + 0 * kappa_squared, side * 1j * omega * admittance
            # ψ is an outgoing wave plus its reflection.
            sine = jnp.clip(vertical.real / jnp.sqrt(k_squared.real), _MIN_GRAZING_SINE, 1)
            coefficient = boundary.reflection(sine, omega / jnp.sqrt(k_squared.real))
            return 1 + coefficient, side * 1j * vertical * (1 - coefficient)
        # With no boundary, ψ is an outgoing wave alone.
        return 1 + 0 * kappa_squared, side * 1j * vertical

    def _green_functions(
        self,
        source: _Source,
        above: _Solution,
        below: _Solution,
        kappa: Complex[Array, " wavenumbers"],
    ) -> Iterator[tuple[int, Complex[Array, "depths wavenumbers"]]]:
        """Yield each sign of κ, with g at the `depths` less the source's free field.

        Only a line source with a pattern has a g that is not even in κ, and so needs both signs.

        Args:
            source: The source.
            above: ψ₋, from the top of the water down to the source.
            below: ψ₊, from the bottom of the water up to the source.
            kappa: The wavenumbers.
        """
        # Both solutions end at the source's depth.
        value_above = above.value[-1]
        slope_above = above.slope[-1]
        value_below = below.value[-1]
        slope_below = below.slope[-1]
        profile_above = above.inner_values()
        profile_below = below.inner_values()
        # In free space, g = (i/2k_z)·exp(i·k_z·|z − z₀|).
        vertical = _vertical_wavenumber(source.k_squared, kappa**2)
        phase = jnp.outer(abs(self.depths - source.position[1]), vertical)
        free_green = 0.5j / vertical[None] * jnp.exp(1j * phase)
        is_above_source = self.depths < source.position[1]

        is_even = self.problem.cylindrical or not self._has_pattern
        for sign in (1,) if is_even else (1, -1):
            # A pattern turns g into even·g + (i·odd/k)·∂g/∂z₀.
            k = jnp.sqrt(source.k_squared.real)
            even, odd = self._pattern_parts(source.number, cosine=sign * kappa / k)
            factor_above = even * value_below + 1j * odd * slope_below / k
            factor_below = even * value_above + 1j * odd * slope_above / k
            numerator = jnp.where(
                is_above_source[:, None],
                profile_above * factor_above[None],
                profile_below[::-1] * factor_below[None],
            )
            wronskian = slope_above * value_below - value_above * slope_below
            yield sign, numerator / wronskian[None] - source.free_weight * free_green

    def _pattern_parts(self, source: Array, cosine: Array) -> tuple[Any, Any]:
        """Return the parts of a source's pattern, even + odd·sin θ, at a complex cos θ = κ/k.

        The path may leave the real axis only if both parts are analytic. So they are continued off
        it by Taylor's series, and past cos θ = ±1 too, where that continuation then fades out.
        """
        if not self._has_pattern:
            return 1.0, 0.0

        def parts_at(real_cosine: Array) -> Complex[Array, "2 wavenumbers"]:
            sine = jnp.sqrt(1 - real_cosine**2)
            down, up = (
                pattern_at(patterns_of(self.problem), source, jnp.stack([real_cosine, sign * sine]))
                for sign in (1, -1)
            )
            return jnp.stack([down + up, (down - up) / sine]) / 2

        # The sine must stay far enough from 0 for the odd part's slope to keep its digits.
        max_cosine = 1 - np.sqrt(jnp.finfo(cosine.real.dtype).eps)
        clipped = jnp.clip(cosine.real, -max_cosine, max_cosine)
        (even, odd), slopes = jax.jvp(parts_at, (clipped,), (jnp.ones_like(clipped),))
        excess = cosine.real - clipped
        shift = (cosine - clipped) * jnp.exp(-((excess / _SLOPE_FADE) ** 4))
        even_slope, odd_slope = jnp.where(jnp.isfinite(slopes), slopes, 0)
        odd = (odd + shift * odd_slope) * jnp.exp(-((excess / _ODD_FADE) ** 4))
        return even + shift * even_slope, odd

    def _sum_block(
        self,
        weighted_green: Complex[Array, "depths wavenumbers"],
        kappa: Complex[Array, " wavenumbers"],
        tile: Tiles,
        *,
        source_range: Float[Array, ""],
        sign: int,
    ) -> Complex[Array, "..."]:
        """Return the sum of g·K(κr)·weight over one block of wavenumbers, on one tile."""
        r, z = axes_of(tile)
        if self.problem.cylindrical:
            phase = jnp.outer(jnp.maximum(abs(r), _MIN_RANGE_FRACTION * self.max_range), kappa)
            kernel = kappa[None] * bessel(phase)
        else:
            phase = jnp.outer(r - source_range, kappa)
            # Without a pattern, the two signs of κ add up to a cosine.
            kernel = jnp.exp(1j * sign * phase) if self._has_pattern else 2 * jnp.cos(phase)
        # Each receiver's depth is one of the `depths`, so g is looked up and not interpolated.
        rounding = _DEPTH_MATCH_EPSILONS * jnp.finfo(z.dtype).eps * abs(self.depths).max()
        edges = jnp.asarray(self.depths)[:, None]
        rows = weighted_green[last_at_most(edges, jnp.zeros(len(z), np.int32), z + rounding)]
        return kernel @ rows.T if self.targets.separable else jnp.sum(kernel * rows, 1)

    def _free_field(self, source: _Source, r: Array, z: Array) -> Complex[Array, "..."]:
        """Return the part of the field that was taken out of g, at the points (r, z)."""
        squared_distance = (r - source.position[0]) ** 2 + (z - source.position[1]) ** 2
        k_squared = source.k_squared[0]
        # The field is infinite at the source, so points very close to it are moved away.
        squared_distance = jnp.maximum(squared_distance, MIN_SOURCE_PHASE**2 / abs(k_squared))
        geometry = geometry_of(self.problem)
        field = geometry.free_field(jnp.sqrt(k_squared), jnp.sqrt(squared_distance))
        return source.free_weight * field

    def _failures(
        self, omega: Array, origin: Float[Array, "2"], columns: list[_Column], r: Array
    ) -> Int[Array, ""]:
        """Return the `Failure` flags for an invalid medium, or sizes that do not support this y."""
        k_squared = jnp.concatenate([column.k_squared for column in columns], 1)
        top, bottom = (column.edges[0] for column in columns)
        margin = _DEPTH_MARGIN * jnp.ptp(self.depth_span)
        is_covered = (abs(r - origin[0]) <= (1 + _RANGE_MARGIN) * self.max_range).all()
        is_covered &= (self.depth_span[0] <= top + margin) & (bottom - margin <= self.depth_span[1])
        is_covered &= (top <= origin[1]) & (origin[1] <= bottom)
        is_resolved = k_squared.real <= (omega / self.min_speed + self.taper_width) ** 2
        failure = Failure.BANDWIDTH.unless(is_resolved) | Failure.REACH.unless(is_covered)
        return failure | self._medium_failures(k_squared)

    @property
    def cost(self) -> Cost:
        tile_shape = self.targets.readout.tiles.shape
        solves = len(self.omegas) * len(self.problem.waves)
        block_values = _WORK_ARRAYS * BLOCK_SIZE * (len(self.depths) + max(tile_shape[1:]))
        tile_values = (_WORK_ARRAYS + solves) * math.prod(tile_shape)
        ranges = tile_shape[0] * tile_shape[1]
        return Cost(
            memory=in_precision(_COMPLEX_BYTES * (block_values + tile_values)),
            beams=0,
            sweeps=_UPDATES_PER_POINT * solves * self.count * (len(self.depths) + ranges),
        )
