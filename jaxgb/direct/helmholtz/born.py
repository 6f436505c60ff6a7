"""A point source in free space, by the convergent Born series of Osnabrugge and others (2016).

With A = Δ + k(x)², the solution is −A⁻¹δ = ∫₀ˢ exp(tA)δ dt − A⁻¹exp(sA)δ. For a short s, exp(tA)δ
is the heat kernel times exp(t·k²), with k² averaged on the way from the source. So the first part,
which holds the singularity, is a local integral, and the second has a smooth right-hand side.

That is solved on a periodic grid with an absorbing rim. With k² = k₀² + iγ + V and γ ≥ |k² − k₀²|,

    u ← u + (iV/γ)·(G(Vu + f) − u),      G = 1/(p² − k₀² − iγ) in Fourier space,

converges for any medium. Derivatives are implicit: each is one more solve.

The pilots are the sample values of y from which array sizes are planned.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

from ...model.failures import Failure, PlanError, Unsupported
from ...model.job import Job
from ...model.problem import Problem
from ...numerics.matrices import AnyArray, squared_modulus, total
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
    min_domain_time,
    rough_survey,
    targets_of,
)

# Grid points per wavelength where the speed is lowest, by dimension. It is above Nyquist's 2
# because products with the medium widen the spectrum. 3D has fewer, as they cost more there.
_POINTS_PER_WAVELENGTH = {2: 3.5, 3: 2.8}
# The same at a source, whose smoothed right-hand side has wavenumbers above k.
_POINTS_PER_SOURCE_WAVELENGTH = {2: 4.5, 3: 3.6}
# The margin round the contributing rays, in Fresnel radii, by dimension. A wave depends on the
# medium that far from its ray.
_FRESNEL_RADII = {2: 2.5, 3: 1.0}
# A ray contributes where the logarithm of its Gaussian's amplitude at a receiver is above this.
_LOG_HEIGHT_CUTOFF = -1.0
# If no ray can be traced, the box is wider than the domain by this fraction on each side.
_FALLBACK_MARGIN = 0.25
# The speed is sampled at this many points of the box, to find its range.
_SPEED_SAMPLES = 2**14
# A wavelet has little energy below this fraction of its highest frequency, and lower frequencies
# would need a vast rim.
_LOW_FREQUENCY_FRACTION = 1 / 6
# The rim is sized for the wavelength at this quantile of the speed, so that a small fast region
# does not inflate it.
_RIM_SPEED_QUANTILE = 0.9
# The medium levels off over this fraction of the rim, smoothly so that it reflects little.
_LEVELLING_FRACTION = 0.25
# The rim's width in wavelengths for each digit of `tol`, by dimension. A wave must die out in it,
# or it would come back from the other side of the periodic grid.
_RIM_WAVELENGTHS_PER_DIGIT = {2: 2.5, 3: 1.4}
# Im k²/Re k² at the far side of the rim, by dimension. The thinner rim in 3D must absorb faster.
_MAX_ABSORPTION = {2: 0.5, 3: 0.8}
# γ is this factor above its bound, so that V is nowhere zero. There u would never change.
_DAMPING_MARGIN = 1.1
# An iteration moves the wave by 2k/γ. The series is given up after this many crossings of the box.
_MAX_CROSSINGS = 60
# The iteration stops when its change is this fraction of `tol`, since the changes still to come
# add up.
_STOPPING_FRACTION = 0.1
# `tol` is at least this many machine epsilons, or rounding would keep the series from stopping.
_MIN_TOL_EPSILONS = 30
# The nodes of the Gauss-Legendre rule for the local integral, which is smooth in log t.
_QUADRATURE_NODES = 48
# The local integral starts no earlier than this fraction of s, which bounds the range of log t.
_MIN_TIME_FRACTION = 1e-7
# The heat kernel is negligible, exp(−25), until t is the squared distance over this.
_HEAT_ONSET = 100
# The heat kernel is taken as zero past this many times s in squared distance. It is exp(−100).
_HEAT_REACH = 400
# k² may exceed the planned maximum by this factor, as the grid has points to spare.
_K_SQUARED_MARGIN = 1.3
# For estimates of memory: the bytes of a complex number in float64.
_COMPLEX_BYTES = 16
# The arrays of the grid's size that a solve holds at once.
_GRID_ARRAYS = 10
# The arrays of the tiles' size that reading one solve holds at once.
_TILE_ARRAYS = 8
# For the estimate of work: a typical number of iterations for each point along the longest axis.
_ITERATIONS_PER_POINT = 3


def plan_born(
    job: Job, pilots: Float[np.ndarray, "pilots N"], safety_factor: float, tol: float
) -> "BornSeries":
    """Return a Born series whose grid covers the contributing rays and resolves the waves."""
    problem = job.problem
    n = problem.dim
    if any(source.pattern for source in problem.waves):
        raise Unsupported(
            "`FullWave()` has no source with a `pattern` in free space. Use `FrozenBeams()`."
        )
    domain = survey_domain(job, pilots, min_domain_time(job))
    omegas, synthesis = frequencies_of(job, lambda: last_echo(job, domain))
    min_omega = omegas.min() if synthesis is None else _LOW_FREQUENCY_FRACTION * omegas.max()
    box = _interior_box(domain, min_omega, safety_factor)
    speeds = _sample_speeds(problem, domain.ys, box)

    # The highest frequency sets the step, and the lowest sets the rim.
    min_speed = speeds.min() / safety_factor
    step_per_period = min(
        min_speed / _POINTS_PER_WAVELENGTH[n],
        domain.speeds.min() / _POINTS_PER_SOURCE_WAVELENGTH[n],
    )
    step = 2 * np.pi * step_per_period / omegas.max()
    rim_wavelength = 2 * np.pi * np.quantile(speeds, _RIM_SPEED_QUANTILE) / min_omega
    digits = -np.log10(tol)
    rim_width = _RIM_WAVELENGTHS_PER_DIGIT[n] * digits * rim_wavelength
    counts = np.ceil((np.ptp(box, axis=1) + 2 * rim_width) / step)
    require_memory(
        in_precision(_COMPLEX_BYTES * _GRID_ARRAYS * counts.prod()),
        f"FullWave's grid of {counts.prod():,.0f} points",
        "Use a lower frequency, or `FrozenBeams()`.",
    )
    shape = tuple(scipy.fft.next_fast_len(int(count)) or 1 for count in counts)

    targets = targets_of(job, domain, omegas.max() / min_speed, tol, synthesis)
    sizes = {
        "box": box,
        "rim_width": rim_width,
        "step": step,
        "min_speed": min_speed,
        "tol": max(tol, _MIN_TOL_EPSILONS * np.finfo(real_dtype()).eps),
    }
    return BornSeries(problem, as_leaf(omegas), targets, shape=shape, **as_leaves(sizes))


def _interior_box(domain: Domain, omega: float, safety_factor: float) -> Float[np.ndarray, "n 2"]:
    """Return a box round the rays that contribute, or round the domain if none can be traced."""
    try:
        _, samples, _, contributes = rough_survey(
            domain, omega, cutoff=_LOG_HEIGHT_CUTOFF, min_amplitude=0.0
        )
        box = visited_box(domain, samples, contributes)
    except PlanError:
        box = domain.hull + _FALLBACK_MARGIN * domain.size * np.array([-1, 1])
    fresnel_radius = np.sqrt(domain.size * domain.speeds.max() / omega)
    margin = safety_factor * _FRESNEL_RADII[domain.problem.dim] * fresnel_radius
    return box + margin * np.array([-1, 1])


def _sample_speeds(
    problem: Problem, pilots: Float[np.ndarray, "pilots N"], box: Float[np.ndarray, "n 2"]
) -> Float[np.ndarray, "pilots points"]:
    """Return the speed throughout `box` at each pilot, and raise if it is invalid anywhere."""
    x = fill(box, _SPEED_SAMPLES)
    speeds = np.array([sample_data(problem, 0, y, x).speed for y in pilots])
    is_invalid = ~((speeds > 0) & np.isfinite(speeds))
    if is_invalid.any():
        raise PlanError.at(Failure.SPEED, pilots[is_invalid.any(1)][0], x[is_invalid.any(0)][0])
    return speeds


class BornSeries(DirectSolve):
    """The Born series on a periodic grid, which covers a box and an absorbing rim round it.

    Attributes:
        box: The region in which the medium is the problem's own.
        rim_width: The width of the rim.
        step: The distance between grid points, which is the same along every axis.
        min_speed: The minimum speed for which the step was chosen.
        tol: The relative error of the field.
        shape: The number of grid points along each axis.
    """

    box: Float[AnyArray, "n 2"]
    rim_width: Float[AnyArray, ""]
    step: Float[AnyArray, ""]
    min_speed: Float[AnyArray, ""]
    tol: Float[AnyArray, ""]
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def _first_point(self) -> Float[Array, " n"]:
        return self.box.mean(1) - self.step * (np.array(self.shape) - 1) / 2

    def solve(self, y: Array, frequency: Array, source: Array, engine: Engine) -> Result:
        omega = self.omegas[frequency]
        n = len(self.shape)
        origin = positions(self.problem, y)[:, source]
        x, before_box, after_box = self._medium_points()
        k_squared = self._k_squared(y, omega, x)

        is_in_box = jnp.all((before_box == 0) & (after_box == 0), 0)
        failure = self._medium_failures(k_squared)
        failure |= Failure.BANDWIDTH.unless(
            ~is_in_box | (k_squared.real <= _K_SQUARED_MARGIN * (omega / self.min_speed) ** 2)
        )
        failure |= Failure.REACH.unless((self.box[:, 0] < origin) & (origin < self.box[:, 1]))

        depth_in_rim = jnp.sqrt(total((before_box + after_box) ** 2)) / self.rim_width
        k_squared += 1j * _MAX_ABSORPTION[n] * k_squared.real * smooth_step(depth_in_rim) ** 2

        # The spectrum of exp(sA)δ is exp(s·(k² − p²)). Choose s so that this has fallen to `tol` at
        # the grid's highest wavenumber, p = π/step.
        source_k_squared = jax.lax.stop_gradient(self._k_squared(y, omega, origin[:, None])[0].real)
        s = -jnp.log(self.tol) / ((np.pi / self.step) ** 2 - source_k_squared)
        # exp(sA)δ = exp(s·k² − r²/4s)/(4πs)^(n/2)
        r_squared, mean_k_squared = self._path_from_source(y, omega, origin, x)
        forcing = jnp.exp(s * mean_k_squared - r_squared / (4 * s)) / (4 * np.pi * s) ** (n / 2)
        forcing = jnp.where(r_squared < _HEAT_REACH * s, forcing, 0)

        u, converged = self._solve_on_grid(k_squared, forcing)
        tiles = self.targets.readout.tiles
        spectrum = jnp.fft.fftn(u) / u.size
        smooth_part = jax.lax.map(functools.partial(self._interpolate, spectrum), tiles)
        failure |= Failure.SERIES.unless(converged)
        return smooth_part + self._singular_part(y, omega, origin, tiles=tiles, s=s), failure

    def _medium_points(self) -> tuple[Float[Array, "n *shape"], ...]:
        """Return where the medium is read for each grid point, and how far that is outside the box.

        Inside the box the medium is read at the grid point. In the rim it levels off smoothly, so
        that it need not be valid far out.

        Returns:
            The points at which to read the medium. Then, along each axis, the distance of the grid
            point before the box and its distance after the box. Both are zero inside.
        """
        n = len(self.shape)
        axes = [
            first + self.step * np.arange(count)
            for first, count in zip(self._first_point, self.shape, strict=True)
        ]
        x = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
        low, high = (end.reshape(n, *[1] * n) for end in self.box.T)
        before_box = jnp.maximum(low - x, 0)
        after_box = jnp.maximum(x - high, 0)
        length = _LEVELLING_FRACTION * self.rim_width
        clipped = jnp.clip(x, low, high)
        overshoot = length * (jnp.tanh(after_box / length) - jnp.tanh(before_box / length))
        return clipped + overshoot, before_box, after_box

    def _path_from_source(
        self, y: Array, omega: Array, origin: Float[Array, " n"], x: Float[Array, "n ..."]
    ) -> tuple[Float[Array, "..."], Complex[Array, "..."]]:
        """Return |x − origin|², and the mean of k² between the two points by Simpson's rule."""
        origin = origin.reshape(-1, *[1] * (x.ndim - 1))
        midpoint = (origin + x) / 2
        start = self._k_squared(y, omega, origin)
        middle = self._k_squared(y, omega, midpoint)
        end = self._k_squared(y, omega, x)
        return total((x - origin) ** 2), (start + 4 * middle + end) / 6

    def _solve_on_grid(
        self, k_squared: Complex[Array, "*shape"], forcing: Complex[Array, "*shape"]
    ) -> tuple[Complex[Array, "*shape"], Bool[Array, ""]]:
        """Return the solution of −(Δ + k²)u = forcing, and whether the series converged."""
        wavenumbers = (2 * np.pi * np.fft.fftfreq(count) / self.step for count in self.shape)
        p_squared = total(p**2 for p in jnp.meshgrid(*wavenumbers, indexing="ij", sparse=True))
        # Derivatives come from `helmholtz` below, so the iteration needs none.
        fixed_k_squared = jax.lax.stop_gradient(k_squared)
        # In the module's formulas, these four are k₀², γ, V and G.
        background = (fixed_k_squared.real.max() + fixed_k_squared.real.min()) / 2
        damping = _DAMPING_MARGIN * jnp.sqrt(squared_modulus(fixed_k_squared - background).max())
        potential = fixed_k_squared - background - 1j * damping
        green = 1 / (p_squared - background - 1j * damping)
        max_distance = _MAX_CROSSINGS * self.step * max(self.shape)
        max_iterations = max_distance * damping / (2 * jnp.sqrt(background))

        def sum_series(_operator: object, right_side: Array) -> tuple[Array, Array]:
            def iterate(carry: tuple) -> tuple:
                u, _, iterations = carry
                scattered = jnp.fft.ifftn(green * jnp.fft.fftn(potential * u + right_side))
                change = 1j / damping * potential * (scattered - u)
                squared_change = squared_modulus(change).sum()
                threshold = (_STOPPING_FRACTION * self.tol) ** 2 * squared_modulus(u).sum()
                is_changing = squared_change > threshold
                return u + change, is_changing, iterations + 1

            def should_continue(carry: tuple) -> Array:
                _, is_changing, iterations = carry
                return is_changing & (iterations < max_iterations)

            initial = (0 * right_side, True, 0)
            u, is_changing, _ = jax.lax.while_loop(should_continue, iterate, initial)
            return u, jnp.logical_not(is_changing)

        def helmholtz(u: Array) -> Array:
            return jnp.fft.ifftn(p_squared * jnp.fft.fftn(u)) - k_squared * u

        return jax.lax.custom_linear_solve(
            helmholtz, forcing, sum_series, symmetric=True, has_aux=True
        )

    def _interpolate(
        self, spectrum: Complex[Array, "*shape"], tile: Tiles
    ) -> Complex[Array, "..."]:
        """Return the Fourier series with these coefficients at one tile's points."""
        # For each axis, the value of every mode at every point.
        bases = [
            jnp.exp(2j * np.pi * jnp.outer((x - first) / self.step, jnp.fft.fftfreq(count)))
            for x, first, count in zip(axes_of(tile), self._first_point, self.shape, strict=True)
        ]
        if self.targets.separable:
            u = spectrum
            for basis in bases:
                u = jnp.tensordot(u, basis, (0, 1))
            return u
        # The points are a list, so all the axes share the index p.
        u = jnp.tensordot(bases[0], spectrum, 1)
        for basis in bases[1:]:
            u = jnp.einsum("pk...,pk->p...", u, basis)
        return u

    def _singular_part(
        self, y: Array, omega: Array, origin: Float[Array, " n"], tiles: Tiles, s: Float[Array, ""]
    ) -> Complex[Array, "..."]:
        """Return ∫₀ˢ exp(tA)δ dt at the points of all the tiles, by quadrature in log t."""
        x = tile_coordinates(tiles)
        r_squared, mean_k_squared = self._path_from_source(y, omega, origin, x)
        is_near = r_squared < _HEAT_REACH * s
        # The field is infinite at the source, so points very close to it are moved away.
        min_r_squared = MIN_SOURCE_PHASE**2 / abs(jax.lax.stop_gradient(mean_k_squared))
        r_squared = jnp.maximum(r_squared, min_r_squared)
        onset = jax.lax.stop_gradient(r_squared) / _HEAT_ONSET
        log_start = jnp.log(jnp.clip(onset, _MIN_TIME_FRACTION * s, s))
        log_length = jnp.log(s) - log_start

        # The checkpoint saves memory: reverse mode recomputes each node's kernel.
        @jax.checkpoint
        def add_node(integral: Array, node_and_weight: Float[Array, "2"]) -> tuple[Array, None]:
            node = node_and_weight[0]
            t = jnp.exp(log_start + log_length * (node + 1) / 2)
            kernel = jnp.exp(t * jnp.where(is_near, mean_k_squared, 0) - r_squared / (4 * t))
            kernel /= (4 * np.pi * t) ** (len(origin) / 2)
            # The rule is for [−1, 1], and dt = t·d(log t).
            dt = node_and_weight[1] * log_length / 2 * t
            return integral + dt * kernel, None

        rule = jnp.array(np.transpose(np.polynomial.legendre.leggauss(_QUADRATURE_NODES)), float)
        integral, _ = jax.lax.scan(add_node, jnp.zeros(r_squared.shape, complex), rule)
        return integral

    @property
    def cost(self) -> Cost:
        grid_size = math.prod(self.shape)
        solves = len(self.omegas) * len(self.problem.waves)
        tile_shape = self.targets.readout.tiles.shape
        tile_values = math.prod(tile_shape) * (_TILE_ARRAYS + solves)
        # `_interpolate` first replaces the grid's first axis by a tile's points.
        interpolation_values = max(tile_shape[1:]) * grid_size / self.shape[0]
        readout_bytes = _COMPLEX_BYTES * (tile_values + interpolation_values)
        return Cost(
            memory=in_precision(_COMPLEX_BYTES * _GRID_ARRAYS * grid_size + readout_bytes),
            beams=0,
            sweeps=solves * grid_size * _ITERATIONS_PER_POINT * max(self.shape),
        )
