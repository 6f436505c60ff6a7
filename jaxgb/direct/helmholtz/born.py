"""A point source in free space, by the convergent Born series of Osnabrugge and others (2016).

With A = Δ + k(x)², the solution is −A⁻¹δ = ∫₀ˢ exp(tA)δ dt − A⁻¹exp(sA)δ. For a short s, exp(tA)δ
is the heat kernel times exp(t·k²), with k² averaged on the way from the source. So the first part,
which holds the singularity, is a local integral, and the second has a smooth right-hand side.

That is solved on a periodic grid with an absorbing rim. With k² = k₀² + iγ + V and γ ≥ |k² − k₀²|,

    u ← u + (iV/γ)·(G(Vu + f) − u),      G = 1/(p² − k₀² − iγ) in Fourier space,

converges for any medium. Derivatives are implicit: each is one more solve.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Complex, Float

from ...model.failures import Failure, PlanError, Unsupported
from ...model.job import Job
from ...numerics.matrices import AnyArray, square, total
from ...numerics.points import fill
from ...numerics.special import smooth_step
from ...pipeline.plan import Cost, Result
from ...planning.sources.domain import Domain, survey_domain
from ...planning.sources.survey import visited_box
from ...planning.survey import sample_data
from ...runtime.checks import as_leaf, as_leaves, real_dtype
from ...runtime.engines import Engine
from ...runtime.memory import in_precision, require_memory
from ...scene.geometry import MIN_SOURCE_PHASE
from ...scene.sources import positions
from ...summation.tiles import Tiles, tile_coordinates
from ..targets import (
    DirectSolve,
    axes_of,
    frequencies_of,
    last_echo,
    least_size,
    rough_survey,
    targets_of,
)

# Points to a wavelength, by dimension: where the speed is least, and at a source.
_SLOWEST_POINTS, _SOURCE_POINTS = {2: 3.5, 3: 2.8}, {2: 4.5, 3: 3.6}
# The box holds the rays that are heard, and this many Fresnel radii round them, by dimension.
_FRESNEL_RADII = {2: 2.5, 3: 1.0}
# A ray counts where its Gaussian has this log height. With no rays, the box is this share wider.
_CUTOFF, _BLIND_MARGIN = -1.0, 0.25
# A wavelet holds little below this share of its highest frequency, and that would need a vast rim.
_LOW_SHARE = 1 / 6
# The rim's wavelength is at this quantile of the speed. The medium levels off in this share of it.
_FAST_SHARE, _LEVELLING_SHARE = 0.9, 0.25
# The rim is so many wavelengths thick for each digit of `tol`. Im k² reaches this share of k².
_RIM_WAVELENGTHS, _ABSORPTION = {2: 2.5, 3: 1.4}, {2: 0.5, 3: 0.8}
# γ is this much above its bound, so that no V is zero, where u would never change.
_DAMPING_MARGIN = 1.1
# An iteration moves the wave by 2k/γ. It is given up after this many crossings of the box.
_CROSSINGS = 60
# The changes still to come add up, so the last is this share of `tol`, or so many roundings.
_CHANGE_SHARE, _ROUNDINGS = 0.1, 30
# Gauss's rule for the local integral, in log t, and the least t, over s.
_NODES, _EARLIEST = 48, 1e-7
# The heat kernel is nothing past this many times s, in squared distance.
_HEAT_REACH = 400
# k² may exceed the planned one by this factor, as the grid has points to spare.
_SPARE_BAND = 1.3
# Grid values that a solve holds at once.
_FIELDS = 10


def _box(domain: Domain, omega: float, slack: float) -> Float[np.ndarray, "n 2"]:
    """Round the rays that are heard. Where no ray can be traced, round the domain alone."""
    n = domain.problem.dim
    try:
        _, samples, _, near = rough_survey(domain, omega, _CUTOFF, 0.0)
        box = visited_box(domain, samples, near)
    except PlanError:
        box = domain.hull + _BLIND_MARGIN * domain.size * np.array([-1, 1])
    fresnel = np.sqrt(domain.size * domain.speeds.max() / omega)
    return box + slack * _FRESNEL_RADII[n] * fresnel * np.array([-1, 1])


def plan_born(job: Job, ys: np.ndarray, slack: float, tol: float) -> "BornSeries":
    problem, n = job.problem, job.problem.dim
    if any(source.pattern for source in problem.waves):
        raise Unsupported(
            "`FullWave()` has no source with a `pattern` in free space. Use `FrozenBeams()`."
        )
    domain = survey_domain(job, ys, least_size(job))
    omegas, synthesis = frequencies_of(job, lambda: last_echo(job, domain))
    lowest = omegas.min() if synthesis is None else _LOW_SHARE * omegas.max()
    inner = _box(domain, lowest, slack)
    x = fill(inner, 2**14)
    speeds = np.array([sample_data(problem, 0, y, x).speed for y in domain.ys])
    if (bad := ~((speeds > 0) & np.isfinite(speeds))).any():
        raise PlanError.at(Failure.SPEED, domain.ys[bad.any(1)][0], x[bad.any(0)][0])
    slowest = speeds.min() / slack
    finest = min(slowest / _SLOWEST_POINTS[n], domain.speeds.min() / _SOURCE_POINTS[n])
    step = 2 * np.pi * finest / omegas.max()
    wavelength = 2 * np.pi * np.quantile(speeds, _FAST_SHARE) / lowest
    rim = _RIM_WAVELENGTHS[n] * -np.log10(tol) * wavelength
    counts = np.ceil((np.ptp(inner, axis=1) + 2 * rim) / step)
    what = f"FullWave's grid of {counts.prod():,.0f} points"
    cure = "Use a lower frequency, or `FrozenBeams()`."
    require_memory(in_precision(16 * _FIELDS * counts.prod()), what, cure)
    shape = tuple(scipy.fft.next_fast_len(int(count)) or 1 for count in counts)
    targets = targets_of(job, domain, omegas.max() / slowest, tol, synthesis)
    reachable = max(tol, _ROUNDINGS * np.finfo(real_dtype()).eps)
    sizes = {"inner": inner, "rim": rim, "step": step, "slowest": slowest, "tol": reachable}
    return BornSeries(problem, as_leaf(omegas), targets, shape=shape, **as_leaves(sizes))


class BornSeries(DirectSolve):
    """The grid has `shape` points, a `step` apart, round the box `inner` and its `rim`."""

    inner: Float[AnyArray, "n 2"]
    rim: Float[AnyArray, ""]
    step: Float[AnyArray, ""]
    slowest: Float[AnyArray, ""]
    tol: Float[AnyArray, ""]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def _corner(self) -> Float[Array, " n"]:
        return self.inner.mean(1) - self.step * (np.array(self.shape) - 1) / 2

    def _heat(self, y: Array, omega: Array, origin: Array, x: Array) -> tuple[Array, Array]:
        """|x − origin|², and the mean k² between them by Simpson's rule."""
        origin = origin.reshape(-1, *[1] * (x.ndim - 1))
        start, middle, end = (self._squares(y, omega, at) for at in (origin, (origin + x) / 2, x))
        return total((x - origin) ** 2), (start + 4 * middle + end) / 6

    def solve(self, y: Array, frequency: Array, source: Array, engine: Engine) -> Result:
        omega = self.omegas[frequency]
        n, origin = len(self.shape), positions(self.problem, y)[:, source]
        axes = [
            low + self.step * np.arange(m) for low, m in zip(self._corner, self.shape, strict=True)
        ]
        x = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
        low, high = (end.reshape(n, *[1] * n) for end in self.inner.T)
        beyond = jnp.maximum(low - x, 0), jnp.maximum(x - high, 0)
        # The medium levels off smoothly in the rim, so that it need not make sense far out.
        soft = _LEVELLING_SHARE * self.rim
        held = jnp.clip(x, low, high) + soft * (
            jnp.tanh(beyond[1] / soft) - jnp.tanh(beyond[0] / soft)
        )
        squares = self._squares(y, omega, held)
        inside = jnp.all((beyond[0] == 0) & (beyond[1] == 0), 0)
        failure = self._medium_failures(squares)
        failure |= Failure.BANDWIDTH.unless(
            ~inside | (squares.real <= _SPARE_BAND * (omega / self.slowest) ** 2)
        )
        failure |= Failure.REACH.unless((self.inner[:, 0] < origin) & (origin < self.inner[:, 1]))
        depth = jnp.sqrt(total((beyond[0] + beyond[1]) ** 2)) / self.rim
        squares += 1j * _ABSORPTION[n] * squares.real * smooth_step(depth) ** 2

        # At the grid's highest wavenumber, exp(sA)δ is `tol` of what it is at the source's own.
        own = jax.lax.stop_gradient(self._squares(y, omega, origin[:, None])[0].real)
        span = -jnp.log(self.tol) / ((np.pi / self.step) ** 2 - own)
        distance, mean = self._heat(y, omega, origin, held)
        push = jnp.exp(span * mean - distance / (4 * span)) / (4 * np.pi * span) ** (n / 2)
        u, converged = self._radiate(squares, jnp.where(distance < _HEAT_REACH * span, push, 0))
        tiles = self.targets.readout.tiles
        far = jax.lax.map(functools.partial(self._interpolate, jnp.fft.fftn(u) / u.size), tiles)
        failure |= Failure.SERIES.unless(converged)
        return far + self._local(y, omega, origin, tiles, span), failure

    def _radiate(self, squares: Array, push: Array) -> tuple[Array, Array]:
        """The solution of −(Δ + k²)u = push, and whether it converged."""
        waves = (2 * np.pi * np.fft.fftfreq(m) / self.step for m in self.shape)
        symbol = total(p**2 for p in jnp.meshgrid(*waves, indexing="ij", sparse=True))
        fixed = jax.lax.stop_gradient(squares)
        middle = (fixed.real.max() + fixed.real.min()) / 2
        damping = _DAMPING_MARGIN * jnp.sqrt(square(fixed - middle).max())
        potential, green = fixed - middle - 1j * damping, 1 / (symbol - middle - 1j * damping)
        most = _CROSSINGS * self.step * max(self.shape) * damping / (2 * jnp.sqrt(middle))

        def iterate(_: object, push: Array) -> tuple[Array, Array]:
            def step(carry: tuple) -> tuple:
                u, _, count = carry
                scattered = jnp.fft.ifftn(green * jnp.fft.fftn(potential * u + push))
                change = 1j / damping * potential * (scattered - u)
                moves = square(change).sum() > (_CHANGE_SHARE * self.tol) ** 2 * square(u).sum()
                return u + change, moves, count + 1

            def goes_on(carry: tuple) -> Array:
                _, moves, count = carry
                return moves & (count < most)

            u, moves, _ = jax.lax.while_loop(goes_on, step, (0 * push, True, 0))
            return u, jnp.logical_not(moves)

        def helmholtz(u: Array) -> Array:
            return jnp.fft.ifftn(symbol * jnp.fft.fftn(u)) - squares * u

        return jax.lax.custom_linear_solve(helmholtz, push, iterate, symmetric=True, has_aux=True)

    def _interpolate(self, spectrum: Array, tile: Tiles) -> Complex[Array, "..."]:
        """The Fourier series at one tile's points."""
        given = zip(axes_of(tile), self._corner, self.shape, strict=True)
        tables = [
            jnp.exp(2j * np.pi * jnp.outer((x - low) / self.step, jnp.fft.fftfreq(m)))
            for x, low, m in given
        ]
        if self.targets.separable:
            return functools.reduce(
                lambda u, table: jnp.tensordot(u, table, (0, 1)), tables, spectrum
            )
        first = jnp.tensordot(tables[0], spectrum, 1)
        return functools.reduce(
            lambda u, table: jnp.einsum("pk...,pk->p...", u, table), tables[1:], first
        )

    def _local(self, y: Array, omega: Array, origin: Array, tiles: Tiles, span: Array) -> Array:
        """∫₀ˢ exp(tA)δ dt."""
        distance, mean = self._heat(y, omega, origin, tile_coordinates(tiles))
        near = distance < _HEAT_REACH * span
        distance = jnp.maximum(distance, MIN_SOURCE_PHASE**2 / abs(jax.lax.stop_gradient(mean)))
        # The kernel is nothing before a hundredth of the squared distance.
        first = jnp.log(jnp.clip(jax.lax.stop_gradient(distance) / 100, _EARLIEST * span, span))
        length = jnp.log(span) - first

        @jax.checkpoint
        def add(sum_so_far: Array, node: Array) -> tuple[Array, None]:
            t = jnp.exp(first + length * (node[0] + 1) / 2)
            kernel = jnp.exp(t * jnp.where(near, mean, 0) - distance / (4 * t))
            kernel /= (4 * np.pi * t) ** (len(origin) / 2)
            return sum_so_far + node[1] * length / 2 * t * kernel, None

        rule = jnp.array(np.transpose(np.polynomial.legendre.leggauss(_NODES)), float)
        return jax.lax.scan(add, jnp.zeros(distance.shape, complex), rule)[0]

    @property
    def cost(self) -> Cost:
        size, solves = math.prod(self.shape), len(self.omegas) * len(self.problem.waves)
        tiles = self.targets.readout.tiles.shape
        reading = 16 * (math.prod(tiles) * (8 + solves) + max(tiles[1:]) * size / self.shape[0])
        return Cost(
            in_precision(16 * _FIELDS * size + reading), 0, solves * size * 3 * max(self.shape)
        )
