"""A source in a sea that does not vary with range, by integration over the wavenumber κ.

    u = (1/2π) ∫₀^∞ g(z, κ) K(κr) dκ,      K = κ·J₀(κr) for a point, and 2·cos(κr) for a line,

where g'' + (k² − κ²)g = −δ(z − z₀). With ψ₋ meeting the surface's condition, and ψ₊ the bed's,
g = ψ₋(min(z, z₀))·ψ₊(max(z, z₀))/(ψ₋'ψ₊ − ψ₋ψ₊'). Both are carried through the water by Magnus's
fourth-order method. The path runs just below the real axis, clear of the modes' poles.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.failures import Failure, Unsupported
from ...numerics.loops import last_at_most
from ...numerics.matrices import AnyArray, square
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

# The step in κ repeats the source at this many times the range, and the path lies this many steps
# below the axis. The repeats then fall by exp(−4π), and rounding grows by exp(π).
REPEAT, _BELOW = 4.0, 2.0
# κ·J₀ is odd, so even steps from 0 would leave an error of 0.1/(kr). The path starts slowly
# instead, and falls this many steps behind, which leaves 1e-4 of that.
LAG = 4
# The spectrum is cut off by an error function, which falls within so many widths of its middle.
WIDTHS = 4.5
# Past κ = k, a pattern's slope fades out over this fraction of k, and its odd part over this one.
_SLOPE_FADE = 0.03
_ODD_FADE = 0.2
# Wavenumbers in one step of the sum.
BLOCK = 256
# Between the pilots, a range may be this share longer than planned, and the water this share
# deeper.
_SPARE_RANGE, _SPARE_DEPTH = 0.2, 0.1


class _Column(NamedTuple):
    """From one end of the water to the source: the cells' edges, and k² at their Gauss nodes."""

    side: int
    edges: Float[Array, " edges"]
    squares: Complex[Array, "2 cells"]


@jax.custom_jvp
def _underived(y: Float[Array, " N"]) -> Float[Array, " N"]:
    return y


@_underived.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> tuple:
    raise Unsupported(
        "`FullWave()` has no derivative here: the sea is level at this y, but varies with range "
        "at those beside it. Use `FrozenBeams()` or `Parabolic()`."
    )


def _sweep(
    squares: Array, edges: Array, start: tuple[Array, Array], along: Array
) -> tuple[Array, ...]:
    """ψ and ψ' at the `edges`, and the log of a factor that they share. `squares` holds k²."""

    def step(carry: tuple, item: tuple) -> tuple:
        (value, slope, scale), (h, first, second) = carry, item
        mean, skew = h * (along - (first + second) / 2), 3**0.5 / 12 * h * h * (second - first)
        # exp([[skew, h], [mean, −skew]]), with its growth taken out.
        squared = skew * skew + h * mean
        small = square(squared) < 1e-8
        root = jnp.sqrt(jnp.where(small, 1, squared))
        down = jnp.exp(-2 * root)
        even = jnp.where(small, 1 + squared / 2, (1 + down) / 2)
        odd = jnp.where(small, 1 + squared / 6, (1 - down) / (2 * root))
        value, slope = (
            even * value + odd * (skew * value + h * slope),
            even * slope + odd * (mean * value - skew * slope),
        )
        size = jax.lax.stop_gradient(jnp.sqrt(square(value) + square(slope) / abs(first)))
        carry = value / size, slope / size, scale + jnp.log(size) + jnp.where(small, 0, root)
        return carry, carry

    first = *start, 0 * along
    rows = jax.lax.scan(step, first, (jnp.diff(edges), *squares))[1]
    return tuple(jnp.concatenate([a[None], b]) for a, b in zip(first, rows, strict=True))


class Wavenumbers(DirectSolve):
    """The sweep has an edge at each of the `depths`. `count` wavenumbers lie a `step` apart.

    The spectrum is cut off over the `width`. The sea `stays_level` if it is so for nearby y too.
    """

    depths: Float[AnyArray, " depths"]
    span: Float[AnyArray, "2"]
    step: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    slowest: Float[AnyArray, ""]
    furthest: Float[AnyArray, ""]
    count: int = eqx.field(static=True)
    stays_level: bool = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        return super().__call__(y if self.stays_level else _underived(y))

    def _on_axis(self, y: Array, omega: Array, z: Array) -> Complex[Array, "..."]:
        """k² at these depths."""
        return self._squares(y, omega, jnp.stack([0 * z, z]))

    def _start(
        self, y: Array, omega: Array, side: int, end: Array, along: Array
    ) -> tuple[Array, Array]:
        """ψ and ψ' at one end of the water, for κ² = `along`."""
        own = self._on_axis(y, omega, end[None])
        normal = jnp.sqrt(1j) * jnp.sqrt(-1j * (own - along))
        for wall in medium_at(self.problem, y).boundaries:
            if wall.side == side and isinstance(wall.reflection, HalfSpaceReflector):
                admittance = wall.reflection.admittance(along / omega**2)
                return 1 + 0 * along, side * 1j * omega * admittance
            if wall.side == side:
                sine = jnp.clip(normal.real / jnp.sqrt(own.real), 1e-9, 1)
                factor = wall.reflection(sine, omega / jnp.sqrt(own.real))
                return 1 + factor, side * 1j * normal * (1 - factor)
        return 1 + 0 * along, side * 1j * normal

    def _pattern(self, source: Array, cosine: Array) -> tuple[Any, Any]:
        """The pattern as even + odd·sin θ, at the complex cos θ = κ/k of the path.

        The path may leave the real axis only if both parts are analytic. So they are continued off
        it by Taylor's series, and past cos θ = ±1 too, where that continuation then fades out.
        """
        if not self._shaded:
            return 1.0, 0.0

        def parts(cosine: Array) -> Complex[Array, "2 wavenumbers"]:
            sine = jnp.sqrt(1 - cosine**2)
            down, up = (
                pattern_at(patterns_of(self.problem), source, jnp.stack([cosine, s * sine]))
                for s in (1, -1)
            )
            return jnp.stack([down + up, (down - up) / sine]) / 2

        # The sine must stay far enough from 0 for the odd part's slope to keep its digits.
        limit = 1 - np.sqrt(jnp.finfo(cosine.real.dtype).eps)
        inside = jnp.clip(cosine.real, -limit, limit)
        (even, odd), slopes = jax.jvp(parts, (inside,), (jnp.ones_like(inside),))
        beyond = cosine.real - inside
        shift = (cosine - inside) * jnp.exp(-((beyond / _SLOPE_FADE) ** 4))
        even_slope, odd_slope = jnp.where(jnp.isfinite(slopes), slopes, 0)
        odd = (odd + shift * odd_slope) * jnp.exp(-((beyond / _ODD_FADE) ** 4))
        return even + shift * even_slope, odd

    def _column(self, y: Array, omega: Array, side: int, end: Array, depth: Array) -> _Column:
        # Edges that are not between the `end` and the source's `depth` fall on those.
        z = jnp.asarray(self.depths)[::-side]
        z = jnp.where(side * (z - depth) < 0, depth, jnp.where(side * (z - end) > 0, end, z))
        z = jnp.concatenate([end[None], z, depth[None]])
        nodes = (z[1:] + z[:-1])[None] / 2 + np.array([[-1], [1]]) * jnp.diff(z)[None] / 12**0.5
        return _Column(side, z, self._on_axis(y, omega, nodes))

    def _path(self, omega: Array, first: Array) -> tuple[Array, Array]:
        """A block of κ = t − i·d·tanh(t/2d), with t = s − a·tanh(s/a) for even s, and dκ/2π."""
        even, lag = (first + np.arange(BLOCK) + 0.5) * self.step, LAG * self.step
        start, below = jnp.tanh(even / lag), _BELOW * self.step
        real, cut = even - lag * start, omega / self.slowest + WIDTHS * self.width
        bend = jnp.tanh(real / (2 * below))
        weight = self.step / (2 * np.pi) * start**2 * (1 - 0.5j * (1 - bend**2))
        return real - 1j * below * bend, weight * jax.scipy.special.ndtr((cut - real) / self.width)

    def solve(self, y: Array, frequency: Array, source: Array, engine: Engine) -> Result:
        omega = self.omegas[frequency]
        origin, tiles = positions(self.problem, y)[:, source], self.targets.readout.tiles
        ends = dict(zip((-1, 1), self.span, strict=True))
        ends |= {
            wall.side: wall.depth(jnp.zeros(1)) for wall in medium_at(self.problem, y).boundaries
        }
        columns = [self._column(y, omega, side, end, origin[1]) for side, end in ends.items()]
        own = self._on_axis(y, omega, origin[1:])
        # The free field, with the pattern's level weight, is taken out of g and added whole.
        level = jnp.ravel(self._pattern(source, jnp.ones(1))[0])[0]

        @jax.checkpoint
        def add(field: Array, first: Array) -> tuple[Array, None]:
            kappa, weight = self._path(omega, first)
            above, below = (
                _sweep(squares, z, self._start(y, omega, side, z[0], kappa**2), kappa**2)
                for side, z, squares in columns
            )
            (a, da, _), (b, db, _) = ([part[-1] for part in sweep] for sweep in (above, below))
            upper, lower = (v[1:-1] * jnp.exp(s[1:-1] - s[-1:]) for v, _, s in (above, below))
            normal = jnp.sqrt(1j) * jnp.sqrt(-1j * (own - kappa**2))
            phase = jnp.outer(abs(self.depths - origin[1]), normal)
            free, is_above = 0.5j / normal[None] * jnp.exp(1j * phase), self.depths < origin[1]
            for way in (1,) if self.problem.cylindrical or not self._shaded else (1, -1):
                # A pattern makes it even·g + (i·odd/k)·∂g/∂z₀.
                wavenumber = jnp.sqrt(own.real)
                even, odd = self._pattern(source, way * kappa / wavenumber)
                tops, bottoms = (
                    even * v + 1j * odd * dv / wavenumber for v, dv in ((b, db), (a, da))
                )
                green = jnp.where(
                    is_above[:, None], upper * tops[None], lower[::-1] * bottoms[None]
                )
                green = (green / (da * b - a * db)[None] - level * free) * weight[None]
                read = functools.partial(self._read, green, kappa, origin[0], way)
                field += jax.lax.map(read, tiles)
            return field, None

        firsts = jnp.arange(0, self.count, BLOCK, dtype=float)
        field = jax.lax.scan(add, jnp.zeros(tiles.shape, complex), firsts)[0]
        r, z = tile_coordinates(tiles)
        squared = jnp.maximum(
            (r - origin[0]) ** 2 + (z - origin[1]) ** 2, MIN_SOURCE_PHASE**2 / abs(own[0])
        )
        field += level * geometry_of(self.problem).free_field(jnp.sqrt(own[0]), jnp.sqrt(squared))
        return field, self._failures(omega, origin, columns, r)

    def _failures(self, omega: Array, origin: Array, columns: list[_Column], r: Array) -> Array:
        """Whether the medium makes sense, and the path, its step and the `depths` all serve."""
        squares = jnp.concatenate([column.squares for column in columns], 1)
        (top, bottom), spare = (c.edges[0] for c in columns), _SPARE_DEPTH * jnp.ptp(self.span)
        held = (abs(r - origin[0]) <= (1 + _SPARE_RANGE) * self.furthest).all()
        held &= (self.span[0] <= top + spare) & (bottom - spare <= self.span[1])
        held &= (top <= origin[1]) & (origin[1] <= bottom)
        resolved = squares.real <= (omega / self.slowest + self.width) ** 2
        failure = Failure.BANDWIDTH.unless(resolved) | Failure.REACH.unless(held)
        return failure | self._medium_failures(squares)

    @property
    def _shaded(self) -> bool:
        return any(source.pattern for source in self.problem.waves)

    def _read(self, green: Array, kappa: Array, start: Array, way: int, tile: Tiles) -> Array:
        """One block's part of the field on a tile. `way` is the sign of κ, if the two are apart."""
        r, z = axes_of(tile)
        phase = jnp.outer(r - start, kappa)
        if self.problem.cylindrical:
            # On the axis J₀ is 1, though each Hankel function is infinite.
            phase = jnp.outer(jnp.maximum(abs(r), 1e-9 * self.furthest), kappa)
            kernel = kappa[None] * bessel(phase)
        else:
            kernel = jnp.exp(1j * way * phase) if self._shaded else 2 * jnp.cos(phase)
        rounding = 4 * jnp.finfo(z.dtype).eps * abs(self.depths).max()
        edges = jnp.asarray(self.depths)[:, None]
        rows = green[last_at_most(edges, jnp.zeros(len(z), np.int32), z + rounding)]
        return kernel @ rows.T if self.targets.separable else jnp.sum(kernel * rows, 1)

    @property
    def cost(self) -> Cost:
        tiles, solves = self.targets.readout.tiles.shape, len(self.omegas) * len(self.problem.waves)
        tables = 8 * BLOCK * (len(self.depths) + max(tiles[1:]))
        memory = 16 * (tables + (8 + solves) * math.prod(tiles))
        sweeps = 4 * solves * self.count * (len(self.depths) + tiles[0] * tiles[1])
        return Cost(in_precision(memory), 0, sweeps)
