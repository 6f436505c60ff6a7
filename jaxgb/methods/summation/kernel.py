"""The fast sum. `gaussians.plain_sum` is the formula that it must equal."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...runtime import devices
from ..polynomials import degree_of, exponents, monomials, shift
from ..small import apply, dot
from .gaussians import Gaussians, envelope, lands, level_in
from .tiles import Tiles

Pair = tuple[Array, Array]

_matmul = functools.partial(jnp.matmul, precision="highest")
# Above this many bytes, reverse mode recomputes a tile's beams rather than keep them.
_KEPT_BYTES = 2**28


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
    """Σ terms at center + offsets, where d is that center less each beam's."""
    n, slope = len(d), apply(beams.curvature, d)
    rows = [beams.phase + dot(d, beams.wavevector + slope / 2)]
    for e in exponents(n, 2)[1:]:
        axes = np.repeat(np.arange(n), e)
        if len(axes) == 1:
            rows.append(beams.wavevector[axes[0]] + slope[axes[0]])
        else:
            rows.append(beams.curvature[axes[0], axes[1]] / max(e))
    basis = monomials(offsets, max(2, degree_of(n, len(beams.weights))))
    flat, weights = basis.reshape(len(basis), -1), shift(beams.weights, d).T
    sums = _contract((weights.real, weights.imag), _table(jnp.stack(rows), flat[: len(rows)]))
    return dot(sums, flat[: len(sums)]).reshape(basis.shape[1:])


def _separable(beams: Gaussians, d: Array, offsets: Sequence[Array]) -> Complex[Array, "..."]:
    """The same for diagonal curvatures on a tensor grid, where it is a matrix product."""
    tables = []
    for j, offset in enumerate(offsets):
        k, m = beams.wavevector[j], beams.curvature[j, j]
        constant = (beams.phase if j == 0 else 0) + d[j] * (k + m * d[j] / 2)
        exponent = jnp.stack([constant, k + m * d[j], m / 2])
        tables.append(_table(exponent, monomials([offset.ravel()], 2)))
    left = beams.weights.T
    for table in tables[:-1]:
        left = (left[:, :, None] * jax.lax.complex(*table)[:, None]).reshape(len(left), -1)
    return _contract((left.real, left.imag), tables[-1]).reshape([a.size for a in offsets])


@jax.custom_batching.custom_vmap
def _largest(count: Int[Array, ""]) -> Int[Array, ""]:
    """The largest count over every enclosing `vmap`, so that a branch on it stays a branch."""
    return count


@_largest.def_vmap
def _largest_vmap(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _largest(count.max()), False


def _choose(mask: Bool[Array, " beams"], size: int) -> tuple[Int[Array, " size"], Int[Array, ""]]:
    """The first `size` places where `mask` is true, and how many there are in all."""
    rank = jnp.cumsum(mask, dtype=np.int32)
    places = jnp.arange(len(mask), dtype=np.int32)
    chosen = jnp.zeros(size, np.int32).at[jnp.where(mask, rank - 1, size)].set(places, mode="drop")
    return chosen, rank[-1]


def _pack(beams: Gaussians) -> tuple[Float[Array, "beams row"], Callable[[Array], Gaussians]]:
    """One real row per beam, so that picking a beam is one copy."""
    parts = [[a.real, a.imag] if jnp.iscomplexobj(a) else [a] for a in beams]
    flat = [a.reshape(-1, a.shape[-1]) for part in parts for a in part]

    def unpack(rows: Array) -> Gaussians:
        pieces, fields = iter(jax.lax.split(rows.T, [len(a) for a in flat])), []
        for part in parts:
            values = [next(pieces).reshape(*a.shape[:-1], -1) for a in part]
            fields.append(jax.lax.complex(*values) if len(values) == 2 else values[0])
        return Gaussians(*fields)

    return jnp.concatenate(flat).T, unpack


class Blocks(NamedTuple):
    """Beams per step, steps per tile, and tiles at a time."""

    beams: int
    steps: int
    tiles: int
    separable: bool

    @property
    def capacity(self) -> int:
        return self.beams * self.steps


def blocks(capacity: int, shape: Sequence[int], separable: bool) -> Blocks:
    """Sizes for tiles of `shape` points: to stay in a CPU's cache, or to fill a GPU."""
    work = math.prod(shape[:-1]) + shape[-1] if separable else math.prod(shape)
    terms = 2**24 if devices.is_gpu() else 12000
    most = max(terms // work, 32)
    steps = -(-capacity // most)
    beams = 8 * -(-capacity // (8 * steps))
    return Blocks(
        beams, steps, max(terms // (beams * work), 1) if devices.is_gpu() else 1, separable
    )


class Sum(NamedTuple):
    """u on the tiles, the beams that each wanted, and the bandwidth of |u|²ψ on each."""

    field: Complex[Array, "tiles ..."]
    count: Int[Array, " tiles"]
    bandwidth: Float[Array, "tiles n"]


def fast_sum(
    beams: Gaussians,
    tiles: Tiles,
    owner: Int[Array, " tiles"],
    cutoff: Float[Array, " regions"],
    spans: Float[Array, "regions 2 n beams"],
    sizes: Blocks,
) -> Sum:
    """Sum on each tile the beams whose log height there exceeds the `cutoff` of its region.

    The field is right only where the count is within `sizes.capacity`. `spans` are the beams'
    `wavenumbers`.
    """
    (rows, unpack), outline = _pack(beams), envelope(jax.lax.stop_gradient(beams))
    terms = _separable if sizes.separable else _dense
    spans = jnp.moveaxis(spans, -1, 1)

    def on_tile(item: tuple[Tiles, Array]) -> Sum:
        tile, region = item
        center = tile.center[:, None]
        level = level_in(outline, jax.lax.stop_gradient(center), tile.half[:, None])
        chosen, count = _choose(level > cutoff[region], sizes.capacity)
        used = jnp.arange(sizes.capacity) < count
        near = used & lands(outline, level)[chosen]
        reach = jnp.where(near[:, None, None], spans[region, chosen], -np.inf).max(0)

        @jax.checkpoint
        def add(rows: Array, used: Array) -> Array:
            part = unpack(rows)
            part = part._replace(weights=jnp.where(used[None], part.weights, 0))
            return terms(part, center - part.center, tile.offsets)

        def step(field: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return jax.lax.cond(item[0], lambda u: u + add(*item[1:]), lambda u: u, field), None

        empty = jnp.zeros(jnp.broadcast_shapes(*(a.shape for a in tile.offsets)), complex)
        wanted = jnp.arange(sizes.steps) * sizes.beams < _largest(count)
        items = [a.reshape(sizes.steps, sizes.beams, *a.shape[1:]) for a in (rows[chosen], used)]
        field = jax.lax.scan(step, empty, (wanted, *items))[0]
        return Sum(field, count, jnp.maximum(reach.sum(0), 0))

    if len(owner) * sizes.capacity * rows[0].nbytes > _KEPT_BYTES:
        on_tile = jax.checkpoint(on_tile)
    items, batch = (tiles, owner), min(sizes.tiles, len(owner))
    if batch == 1:
        return jax.lax.map(on_tile, items)
    # A shorter last batch would be compiled apart.
    index = np.resize(np.arange(len(owner)), (-(-len(owner) // batch), batch))
    result = jax.lax.map(jax.vmap(on_tile), jax.tree.map(lambda a: jnp.asarray(a)[index], items))
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(owner)], result)
