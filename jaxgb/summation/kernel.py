"""The fast sum. `gaussians.plain_sum` is the formula that it must equal."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, Int

from ..numerics.loops import Series, first_true, largest, lift, map_in_batches, on_line
from ..numerics.matrices import apply, dot, total
from ..numerics.packing import Packed, pack
from ..numerics.polynomials import degree_of, exponents, monomials, multiply, resize, shift
from ..runtime import devices
from ..runtime.memory import KEPT_BYTES
from .gaussians import Envelope, Gaussians, envelope, lands, level_in, separable_level_in
from .tiles import Tiles

Pair = tuple[Array, Array]

_matmul = functools.partial(jnp.matmul, precision="highest")

# Terms summed in one step. A CPU's stay in its cache. A GPU's make each operation long against its
# launch, yet leave room for the dozens of points that a batch takes at once.
_CPU_TERMS = 12000
_GPU_TERMS = 2**21
# With fewer beams in a step, adding its result to the field costs as much as the terms.
_LEAST_BEAMS = 32
# A matrix product gains more from this many times the beams than it loses in the cache, as long as
# a tile keeps so many steps to skip.
_LONGER_PRODUCT, _LEAST_STEPS = 3, 32


@functools.cache
def _sine_series(terms: int) -> list[float]:
    """sin(πr)/r on |r| ≤ 1/2 as a polynomial in r²: Taylor's series, economised by Chebyshev's."""
    series = [(-1) ** k * np.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(16)]
    exact = np.polynomial.Polynomial(series).convert([0, 0.25], np.polynomial.Chebyshev)
    return exact.truncate(terms).convert(kind=np.polynomial.Polynomial).coef.tolist()


def _cosine(turns: Array) -> Array:
    """cos(2π·turns). XLA's own sine and cosine are not vectorised on a CPU."""
    r = 0.5 - 2 * abs(turns - jnp.floor(turns + 0.5))
    series = _sine_series(8 if turns.dtype == np.float64 else 5)
    return r * functools.reduce(lambda value, term: value * (r * r) + term, series[::-1])


@jax.custom_jvp
def _exp(decay: Array, turns: Array) -> Pair:
    """The real and imaginary parts of exp(decay + 2πi·turns)."""
    size = jnp.exp(decay)
    return size * _cosine(turns), size * _cosine(turns - 0.25)


@_exp.defjvp
def _exp_jvp(primals: Pair, tangents: Pair) -> tuple[Pair, Pair]:
    (real, imag), (decay, turns) = _exp(*primals), tangents
    angle = 2 * np.pi * turns
    return (real, imag), (real * decay - imag * angle, imag * decay + real * angle)


def _table(exponent: Complex[Array, "terms beams"], basis: Float[Array, "terms points"]) -> Pair:
    """exp(i·exponent) at the points, for a polynomial exponent."""
    turns = exponent.real / (2 * np.pi)
    return _exp(_matmul(-exponent.imag.T, basis), _matmul(turns.T, basis))


def _contract(left: Pair, right: Pair) -> Complex[Array, "rows points"]:
    """leftᵀ·right, as real products: they are faster than complex ones."""
    rows = left[0].shape[1]
    stacked = jnp.concatenate(left, 1).T
    real, imag = _matmul(stacked, right[0]), _matmul(stacked, right[1])
    return jax.lax.complex(real[:rows] - imag[rows:], imag[:rows] + real[rows:])


def _dense(beams: Gaussians, d: Array, offsets: Sequence[Array]) -> Complex[Array, "..."]:
    """Σ terms at center + offsets, where d is that center less each beam's.

    At the offset s the exponent is [φ + d·(k + Md/2)] + (k + Md)·s + s·Ms/2. Its coefficients are
    found once for each beam, and one product with the monomials of s then gives the whole table.
    """
    n, slope = len(d), apply(beams.curvature, d)
    rows = [beams.phase + dot(d, beams.wavevector + 0.5 * slope)]
    for e in exponents(n, 2)[1:]:
        axes = np.repeat(np.arange(n), e)
        if len(axes) == 1:
            rows.append(beams.wavevector[axes[0]] + slope[axes[0]])
        else:
            rows.append(beams.curvature[axes[0], axes[1]] * (1 / max(e)))
    return _local_sum(shift(beams.weights, d), jnp.stack(rows), tuple(offsets))


def _weigh(weights: Array, table: Pair, offsets: Sequence[Array]) -> Complex[Array, "..."]:
    basis = monomials(offsets, degree_of(len(offsets), len(weights)))
    if len(weights) == 1:
        # XLA multiplies by a vector in its own loop, where a call to its library would cost more.
        (a, b), (c, d) = (
            [_matmul(w, t) for t in table] for w in (weights[0].real, weights[0].imag)
        )
        return jax.lax.complex(a - d, b + c).reshape(basis.shape[1:])
    sums = _contract((weights.real.T, weights.imag.T), table)
    return dot(sums, basis.reshape(len(basis), -1)).reshape(basis.shape[1:])


def _quadratic_table(exponent: Array, offsets: Sequence[Array]) -> Pair:
    """The same as `_table`. So few terms are quicker in the loop that takes the exponential."""
    basis = monomials(offsets, 2).reshape(len(exponent), 1, -1)
    parts = -exponent.imag, exponent.real / (2 * np.pi)
    # Apart, so that the coefficients are found once, and the tables once for all their uses.
    decay, turns, basis = jax.lax.optimization_barrier((*parts, basis))
    table = _exp(
        *(total(c[:, None] * b for c, b in zip(p, basis, strict=True)) for p in (decay, turns))
    )
    return jax.lax.optimization_barrier(table)


@jax.custom_jvp
def _local_sum(weights: Array, exponent: Array, offsets: tuple[Array, ...]) -> Array:
    """Σ weights(x)·exp(i·exponent(x)), for polynomials in the offsets x."""
    return _weigh(weights, _quadratic_table(exponent, offsets), offsets)


@functools.partial(_local_sum.defjvp, symbolic_zeros=True)
def _local_sum_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The derivative is the same sum with other weights, so in reverse it is one matrix product.
    (weights, exponent, offsets), n = primals, len(primals[2])
    moves = [not isinstance(t, SymbolicZero) for t in tangents[2]]
    tangents = jax.tree.map(
        lambda a, t: jnp.zeros_like(a) if isinstance(t, SymbolicZero) else t, primals, tangents
    )
    if any(moves):
        return jax.jvp(_local_sum.fun, primals, tangents)
    degree, table = degree_of(n, len(weights)) + 2, _quadratic_table(exponent, offsets)
    product = weights * tangents[1] if degree == 2 else multiply(n, weights, tangents[1], degree)
    slope = resize(n, tangents[0], degree) + 1j * product
    return _weigh(weights, table, offsets), _weigh(slope, table, offsets)


def _axis_table(beams: Gaussians, d: Array, offset: Array, axis: int, dtype: Any) -> Pair:
    """Each beam's factor exp(i(k·x + m·x²/2)) along one axis, as a table (beams, points).

    The phase may be thousands of radians. So it is reduced to one turn before it is rounded.
    """
    curvature = beams.curvature[axis, axis]
    coefficients = (
        d[axis],
        beams.phase / (2 * np.pi) * (axis == 0),
        beams.wavevector[axis] / (2 * np.pi),
        curvature.real / (4 * np.pi),
        -curvature.imag / 2,
    )
    # Apart, so that they are found once for each beam, and not for each point.
    center, constant, linear, quadratic, decay = (
        column[:, None] for column in jax.lax.optimization_barrier(coefficients)
    )
    x = center + offset.reshape(1, -1)
    turns = constant + x * (linear + quadratic * x)
    return _exp((decay * x * x).astype(dtype), (turns - jnp.floor(turns + 0.5)).astype(dtype))


def _separable(beams: Gaussians, d: Array, offsets: Sequence[Array], dtype: Any) -> Array:
    """The same for diagonal curvatures on a tensor grid, where it is a matrix product."""
    *tables, last = (_axis_table(beams, d, a, axis, dtype) for axis, a in enumerate(offsets))
    weights, scale = _rounded(beams.weights, dtype)
    real, imag = jax.lax.optimization_barrier((weights.real.T, weights.imag.T))
    for table in tables:
        (a, b), (c, e) = (real[:, :, None], imag[:, :, None]), (part[:, None] for part in table)
        real, imag = (part.reshape(len(part), -1) for part in (a * c - b * e, a * e + b * c))
    # One real product gives all four parts of the complex one.
    rows, columns = real.shape[1], last[0].shape[1]
    parts = _matmul(jnp.concatenate([real, imag], 1).T, jnp.concatenate(last, 1))
    (rr, ri), (ir, ii) = (jnp.split(half, [columns], 1) for half in jnp.split(parts, [rows]))
    field = jax.lax.complex(rr - ii, ri + ir).astype(complex) * scale
    return field.reshape([offset.size for offset in offsets])


def _rounded(weights: Complex[Array, "terms beams"], dtype: Any) -> tuple[Array, Any]:
    """The weights in that precision, over a scale that keeps them within its range."""
    if dtype == weights.real.dtype:
        return weights, 1
    scale = jax.lax.stop_gradient(abs(weights[0].real) + abs(weights[0].imag)).max()
    scale = jnp.where(scale > 0, scale, 1)
    return (weights * (1 / scale)).astype(np.result_type(dtype, 1j)), scale


class Blocks(NamedTuple):
    """Beams per step, steps per tile, and how many tiles and times are summed at once.

    The sum is `separable` if the curvatures are `diagonal` and the tiles are tensor grids. It may
    be `in_float32`, from coefficients that are found in the present precision.
    """

    beams: int
    steps: int
    tiles: int
    separable: bool
    times: int = 1
    diagonal: bool = False
    in_float32: bool = False

    @property
    def capacity(self) -> int:
        return self.beams * self.steps


def table_size(shape: Sequence[int], separable: bool) -> int:
    """How many values one beam needs on a tile of `shape` points."""
    return math.prod(shape[:-1]) + shape[-1] if separable else math.prod(shape)


def block_of_beams(shape: Sequence[int], separable: bool) -> int:
    """The most beams that one step sums on a tile of `shape` points."""
    terms = _GPU_TERMS if devices.is_gpu() else _CPU_TERMS
    return max(terms // table_size(shape, separable), _LEAST_BEAMS)


def blocks(capacity: int, shape: Sequence[int], times: int, separable: bool) -> Blocks:
    """Sizes for `shape` = (tiles, *points): to stay in a CPU's cache, or to fill a GPU."""
    work, gpu = table_size(shape[1:], separable), devices.is_gpu()
    steps = -(-capacity // block_of_beams(shape[1:], separable))
    if separable and not gpu:
        steps = max(-(-steps // _LONGER_PRODUCT), min(steps, _LEAST_STEPS))
    beams = 8 * -(-capacity // (8 * steps))
    room = max(_GPU_TERMS // (beams * work), 1) if gpu else 1
    tiles = min(room, shape[0])
    return Blocks(beams, steps, tiles, separable, min(room // tiles, times))


class Sum(NamedTuple):
    """u on the tiles, the beams that each wanted, and the bandwidth of |u|²ψ on each."""

    field: Complex[Array, "tiles ..."]
    counts: Int[Array, " tiles"]
    bandwidth: Float[Array, "tiles n"]


class Summand(NamedTuple):
    """The beams of one time, ready for any tile.

    Attributes:
        cutoff: The log height below which a beam is left out, in each region.
        spans: The beams' `wavenumbers`.
    """

    beams: Packed
    envelopes: Envelope
    cutoff: Float[Array, " regions"]
    spans: Float[Array, "regions 2 n beams"]

    def choose(
        self, tile: Tiles, region: Array, size: int, diagonal: bool
    ) -> tuple[Array, Array, Array]:
        """The first `size` beams that matter on a tile, how many do, and their bandwidth."""
        bound = separable_level_in if diagonal else level_in
        level = bound(self.envelopes, tile.center[:, None], tile.half[:, None])
        matters = level > self.cutoff[region]
        near = (matters & lands(self.envelopes, level))[None, None]
        spans = jnp.where(near, self.spans[region], -np.inf).max(-1)
        return *first_true(matters, size), jnp.maximum(spans.sum(0), 0)

    def add_up(self, tile: Tiles, sizes: Blocks, used: Array, rows: Array) -> Array:
        """The sum on a tile of those beams, one to a row, that are `used`."""
        part = self.beams.unpack(rows.T)
        part = part._replace(weights=jnp.where(used[None], part.weights, 0))
        d = tile.center[:, None] - part.center
        if not sizes.separable:
            return _dense(part, d, tile.offsets)
        return _separable(part, d, tile.offsets, np.float32 if sizes.in_float32 else d.dtype)


def summand(beams: Gaussians, cutoff: Array, spans: Array) -> Summand:
    return Summand(pack(beams), envelope(jax.lax.stop_gradient(beams)), cutoff, spans)


def sum_on_tile(beams: Summand, rows: Array, tile: Tiles, region: Array, sizes: Blocks) -> Sum:
    """One tile's `Sum`, in as many steps as it needs. `rows` holds a beam in each.

    It has no capacity to compile for, but no reverse mode either.
    """
    chosen, count, bandwidth = beams.choose(
        tile, region, len(rows) + sizes.beams, sizes.separable or sizes.diagonal
    )

    def step(k: Array, field: Array) -> Array:
        picked = jax.lax.dynamic_slice_in_dim(chosen, k * sizes.beams, sizes.beams)
        used = jnp.arange(sizes.beams) < count - k * sizes.beams
        return field + beams.add_up(tile, sizes, used, rows[picked])

    empty = jnp.zeros(tile.shape, complex)
    return Sum(
        jax.lax.fori_loop(np.int32(0), -(-count // sizes.beams), step, empty), count, bandwidth
    )


def fast_sum(
    beams: Summand, tiles: Tiles, regions: Int[Array, " tiles"], sizes: Blocks, derivatives: int = 0
) -> Sum:
    """The `Sum` on all tiles, under any transformation.

    The field is right only where the count is within `sizes.capacity`. `derivatives` is the
    `order` of `on_line`.
    """

    def on_tile(series: Series, beams: Summand, item: tuple[Tiles, Array]) -> tuple[Series, tuple]:
        tile = item[0]
        chosen, count, bandwidth = beams.choose(
            *item, sizes.capacity, sizes.separable or sizes.diagonal
        )

        @jax.checkpoint
        def add(series: Series, used: Array) -> Array:
            add_up = functools.partial(beams.add_up, tile, sizes, used)
            return jnp.stack(lift(add_up, series))

        def step(field: Array, item: tuple[Array, Series, Array]) -> tuple[Array, None]:
            # A GPU would wait on the host to take a branch.
            if devices.is_gpu():
                return field + add(*item[1:]), None
            return jax.lax.cond(item[0], lambda u: u + add(*item[1:]), lambda u: u, field), None

        wanted = jnp.arange(sizes.steps) * sizes.beams < largest(count)
        items = jax.tree.map(
            lambda a: a.reshape(sizes.steps, sizes.beams, *a.shape[1:]),
            (tuple(rows[chosen] for rows in series), jnp.arange(sizes.capacity) < count),
        )
        field = jax.lax.scan(step, jnp.zeros((len(series), *tile.shape), complex), (wanted, *items))
        return list(field[0]), (count, bandwidth)

    def loop(series: Series, fixed: tuple) -> tuple[Series, tuple]:
        work = functools.partial(on_tile, series, fixed[0])
        if len(regions) * sizes.capacity * series[0][0].nbytes > KEPT_BYTES:
            work = jax.checkpoint(work)
        return map_in_batches(work, fixed[1], sizes.tiles)

    fixed = jax.lax.stop_gradient(beams), (tiles, regions)
    field, extra = on_line(loop, beams.beams.rows.T, fixed, derivatives)
    return Sum(field, *extra)


def spectral_sum(
    weights: Complex[Array, " terms"],
    delays: Complex[Array, "nodes terms"],
    basis: Float[Array, "nodes frequencies"],
    count: Int[Array, ""],
) -> Complex[Array, " frequencies"]:
    """Σ weights·exp(i·delays·basis) over `count` terms: one point, at many frequencies."""
    size = min(block_of_beams(basis.shape[1:], False), len(weights))
    steps = -(-len(weights) // size)

    @jax.checkpoint
    def add(total: Array, weights: Array, delays: Array) -> Array:
        column = weights[:, None]
        return total + _contract((column.real, column.imag), _table(delays.T, basis))[0]

    def step(total: Array, item: tuple) -> tuple[Array, None]:
        if devices.is_gpu():
            return add(total, *item[1:]), None
        return jax.lax.cond(item[0], add, lambda total, *_: total, total, *item[1:]), None

    def split(a: Array) -> Array:
        a = jnp.pad(a, [(0, steps * size - len(a))] + [(0, 0)] * (a.ndim - 1))
        return a.reshape(steps, size, *a.shape[1:])

    used = jnp.where(jnp.arange(len(weights)) < count, weights, 0)
    items = jnp.arange(steps) * size < largest(count), split(used), split(delays.T)
    return jax.lax.scan(step, jnp.zeros(basis.shape[1], complex), items)[0]
