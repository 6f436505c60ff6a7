"""The spectral solve at one y, and the checks that its grid supports that y.

The solve samples the initial data on the grid, evolves it to every time at once, and hands the
spectra to an `Output`. In a uniform medium each Fourier mode evolves by itself. Otherwise a
Chebyshev series in L = −c²Δ is applied. `Failure.REACH` reports waves that leave the box, and
`Failure.BANDWIDTH` reports waves that the grid does not resolve.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.failures import Failure
from ...model.job import Job
from ...model.problem import Wave, scalar
from ...numerics.matrices import squared_modulus
from ...numerics.points import fill
from ...pipeline.plan import Cost, Plan, Result
from ...runtime.programs import Options
from .chebyshev import Kind, apply_series, evolution_factor
from .data import StaticEdges, rounded_data
from .edges import edge_energy
from .gridded import Interpolant
from .output import Output
from .periodic import PeriodicGrid

# Aliasing shows as a difference between the grid and a copy moved by this fraction of a cell. It is
# far from every simple fraction, so that no alias comes back in phase.
_ALIASING_SHIFT = 0.381966
# A uniform speed may exceed the planned maximum by this factor. A much faster wave could pass the
# rim of the box between two checks.
_UNIFORM_SPEED_MARGIN = 1.5
# The points at which each support is searched for data outside the box, by dimension.
_SUPPORT_SAMPLES = {1: 256, 2: 1024, 3: 4096}


def _rounded_data_at(wave: Wave, edges: np.ndarray, x: Float[Array, "count n"], y: Array) -> tuple:
    return jax.vmap(lambda point: rounded_data(wave, edges, point, y))(x)


class FullWavePlan(Plan):
    """A spectral solve with all its sizes chosen.

    Attributes:
        job: What is asked of the problem.
        grid: The periodic grid.
        edges: For each wave, the widths by which the faces of its support are rounded.
        kinds: The parts of the data, each with its entry of `series`.
        speeds: c is clipped to this range, which must not matter where the waves are. That makes
            the medium periodic enough, and bounds the spectrum of L for every y.
        typical_frequency: The angular frequency by which times are scaled, and u_t is divided.
        energy_tol: The fraction of the energy that may violate any one check.
        edge_limit: The same for the energy that rounded edges send to the windows. If it is
            infinite, that is not checked.
        check_count: This many of the first `times` are spaced evenly from 0, for the checks alone.
        memory: The bytes that one solve needs.
        times: The times of the checks, followed by those of the result.
        series: The Chebyshev coefficients for each kind, or None if the speed is uniform.
        output: It turns the spectra into the result.
        interpolants: The waves that are given as arrays.
    """

    job: Job = eqx.field(static=True)
    grid: PeriodicGrid
    edges: StaticEdges = eqx.field(static=True)
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    speeds: tuple[float, float] = eqx.field(static=True)
    typical_frequency: float = eqx.field(static=True)
    energy_tol: float = eqx.field(static=True)
    edge_limit: float = eqx.field(static=True)
    check_count: int = eqx.field(static=True)
    memory: float = eqx.field(static=True)
    times: Float[Array, " times"]
    series: tuple[Complex[Array, "blocks times block"], ...] | None
    output: Output
    interpolants: tuple[Interpolant, ...]

    @property
    def options(self) -> Options:
        """The default compiler options, as the program is short and runs in long loops."""
        return ()

    @property
    def cost(self) -> Cost:
        return Cost(memory=self.memory, beams=0)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        y = jnp.asarray(y, float)
        fixed_y = jax.lax.stop_gradient(y)
        data = self._initial_data(y, shift=0.0).reshape(-1, *self.grid.shape)
        if self.series is None:
            spectra, status = self._evolve_in_uniform_medium(data, y)
        else:
            spectra, status = self._evolve_in_varying_medium(data, y)
        result = self.output(self.grid, spectra[self.check_count :])

        data, spectra = jax.lax.stop_gradient((data, spectra))
        status |= self._check_rims(spectra)
        status |= self._check_initial_data(data, fixed_y)
        # Bad data or a bad speed fails the other checks too, whose flags would hide the cause.
        status = jnp.where(status & int(Failure.SPEED), int(Failure.SPEED), status)
        status = jnp.where(jnp.isfinite(data).all(), status, int(Failure.DATA))
        return result, status.astype(jnp.int32)

    def _nodes(self, shift: float = 0.0) -> Float[Array, "nodes n"]:
        offsets = self.grid.offsets(shift).reshape(-1, len(self.grid.shape))
        return offsets + jnp.array([self.grid.centre])

    def _initial_data(self, y: Array, shift: float) -> Complex[Array, "kinds nodes"]:
        """Return each kind's data without the carrier, at the nodes moved by `shift` cells."""
        x = self._nodes(shift)
        parts = dict.fromkeys(self.kinds, jnp.zeros(len(x), complex))
        centre = jnp.array([self.grid.centre])
        carrier = jnp.array([self.grid.carrier])
        eps = self.job.eps
        for wave, edges in zip(self.job.problem.waves, self.edges, strict=True):
            if not isinstance(wave, Wave):
                continue
            amplitude, velocity, phase = _rounded_data_at(wave, np.array(edges), x, y)
            oscillation = jnp.exp(1j * (phase / eps - jnp.sum(carrier * (x - centre), 1)))
            parts[Kind.of(wave)] += amplitude * oscillation
            if Kind.VELOCITY in parts:
                parts[Kind.VELOCITY] += velocity * oscillation / (eps * self.typical_frequency)
        for interpolant in self.interpolants:
            # The list `u_t` is empty if the wave starts at rest.
            u, *u_t = interpolant(self.grid, y, shift=shift)
            parts[Kind.REST] += u
            if u_t:
                parts[Kind.VELOCITY] += u_t[0] / self.typical_frequency
        return jnp.stack(list(parts.values()))

    def _relative_speed(
        self, x: Float[Array, "nodes n"], y: Array
    ) -> tuple[Float[Array, "*grid"], Bool[Array, "*grid"], Bool[Array, "*grid"]]:
        """Return the clipped c over its upper bound, and where c is invalid and where clipped."""
        speed_at = jax.vmap(lambda x, y: scalar(self.job.problem.speed, x, y), in_axes=(0, None))
        trial_speed = speed_at(x, jax.lax.stop_gradient(y))
        is_valid = jnp.isfinite(trial_speed) & (trial_speed > 0)
        min_speed, max_speed = self.speeds
        # Invalid points are replaced by a valid one. A NaN that is merely masked would still spoil
        # the gradient.
        speed = speed_at(jnp.where(is_valid[:, None], x, x[jnp.argmax(is_valid), None]), y)
        relative = jnp.where(is_valid, jnp.clip(speed, min_speed, max_speed), min_speed) / max_speed
        is_clipped = is_valid & ((trial_speed < min_speed) | (trial_speed > max_speed))
        shape = self.grid.shape
        return relative.reshape(shape), ~is_valid.reshape(shape), is_clipped.reshape(shape)

    def _evolve_in_uniform_medium(
        self, data: Complex[Array, "kinds *grid"], y: Array
    ) -> tuple[Complex[Array, "times *grid"], Int[Array, ""]]:
        """Return the spectra at all the times, and the `Failure` flags."""
        _, max_speed = self.speeds
        speed = scalar(self.job.problem.speed, jnp.array(self.grid.centre), y)
        # Each mode has ω = c|k|, here in units of the typical frequency.
        wavenumber = jnp.sqrt(self.grid.squared_wavenumber(unit=self.typical_frequency / max_speed))
        frequency = wavenumber[None] * (speed / max_speed)
        times = self.typical_frequency * jnp.expand_dims(self.times, range(1, frequency.ndim))
        spectra = sum(
            evolution_factor(kind, frequency, times, jnp) * self.grid.fft(part)[None]
            for kind, part in zip(self.kinds, data, strict=True)
        )
        is_valid = jnp.isfinite(speed) & (speed > 0)
        is_slow_enough = ~is_valid | (speed < _UNIFORM_SPEED_MARGIN * max_speed)
        status = Failure.SPEED.unless(is_valid) | Failure.REACH.unless(is_slow_enough)
        return jnp.asarray(spectra), status

    def _evolve_in_varying_medium(
        self, data: Complex[Array, "kinds *grid"], y: Array
    ) -> tuple[Complex[Array, "times *grid"], Int[Array, ""]]:
        """Return the spectra at all the times, and the `Failure` flags."""
        assert self.series is not None
        grid = self.grid
        space_axes = tuple(range(1, data.ndim))
        speed, is_invalid, is_clipped = self._relative_speed(self._nodes(), y)
        operator = self._scaled_operator(speed)

        u = jnp.zeros(())
        is_conserved = jnp.array(True)
        for kind, series, part in zip(self.kinds, self.series, data, strict=True):
            evolved = apply_series(series, operator, part)
            u += evolved
            if kind in (Kind.FORWARD, Kind.BACKWARD):
                # exp(∓iωt) conserves ∫|u|²/c² dx, unless the series has dropped low frequencies.
                norms = jnp.sum(
                    squared_modulus(evolved[: self.check_count]) / speed[None] ** 2, space_axes
                )
                is_conserved &= jnp.all(jnp.abs(norms - norms[0]) <= self.energy_tol * norms[0])

        peak_intensity = squared_modulus(u).max(0)
        allowed_energy = self.energy_tol * jnp.sum(squared_modulus(u), space_axes).max()
        # The product c·u is resolved if it makes no difference whether it is formed before or after
        # a shift. One test of the sum over the checks' times stands for a test at each.
        summed = u[: self.check_count].sum(0)
        shifted_speed, _, _ = self._relative_speed(self._nodes(_ALIASING_SHIFT), y)
        product = shifted_speed * grid.shifted(summed, _ALIASING_SHIFT)
        aliased_energy = squared_modulus(
            grid.shifted(speed * summed, _ALIASING_SHIFT) - product
        ).sum()
        # These comparisons are false for NaN, since a NaN in the data has its own flag.
        is_aliased = aliased_energy > self.check_count * allowed_energy
        meets_clipped_speed = jnp.sum(peak_intensity * is_clipped) > allowed_energy
        is_unresolved = is_aliased | meets_clipped_speed
        meets_invalid_speed = jnp.sum(peak_intensity * is_invalid) > allowed_energy
        status = Failure.SPEED.unless(~meets_invalid_speed)
        status |= Failure.BANDWIDTH.unless(is_conserved & ~is_unresolved)
        return grid.fft(u), status

    def _scaled_operator(self, relative_speed: Float[Array, "*grid"]) -> Callable[[Array], Array]:
        """Return L = −c²Δ, scaled and shifted so that its spectrum lies in [−1, 1].

        Over its upper bound, L has its spectrum in [b, 1]. So the result is (2L − 1 − b)/(1 − b).
        """
        grid = self.grid
        min_speed, max_speed = self.speeds
        min_wavenumber, max_wavenumber = grid.wavenumber_range()
        b = (min_wavenumber * min_speed / (max_wavenumber * max_speed)) ** 2
        k_squared = grid.squared_wavenumber(unit=max_wavenumber)
        coefficient = 2 / (1 - b) * relative_speed**2

        def operator(v: Array) -> Array:
            return coefficient * grid.ifft(k_squared * grid.fft(v)) - (1 + b) / (1 - b) * v

        return operator

    def _check_rims(self, spectra: Complex[Array, "times *grid"]) -> Int[Array, ""]:
        """Check that the waves always stay out of the rims of the box and the wavenumber band."""
        space_axes = tuple(range(1, spectra.ndim))
        box_rim, band_rim = self.grid.rims()

        def is_empty(rim: Bool[Array, "*grid"], power: Array) -> Bool[Array, " times"]:
            allowed_energy = self.energy_tol * jnp.sum(power, space_axes).max()
            return jnp.sum(power * rim[None], space_axes) <= allowed_energy

        status = Failure.REACH.unless(is_empty(box_rim, squared_modulus(self.grid.ifft(spectra))))
        return status | Failure.BANDWIDTH.unless(is_empty(band_rim, squared_modulus(spectra)))

    def _check_initial_data(self, data: Complex[Array, "kinds *grid"], y: Array) -> Int[Array, ""]:
        """Check that the grid resolves and covers the data, and that its edges do not matter."""
        grid = self.grid
        resampled = self._initial_data(y, shift=_ALIASING_SHIFT).reshape(data.shape)
        interpolated = jax.vmap(lambda part: grid.shifted(part, _ALIASING_SHIFT))(data)
        aliased_energy = squared_modulus(interpolated - resampled).sum()
        status = Failure.BANDWIDTH.unless(
            aliased_energy <= self.energy_tol * squared_modulus(data).sum()
        )
        status |= Failure.REACH.unless(self._data_is_in_box(y))
        for interpolant in self.interpolants:
            status |= Failure.REACH.unless(interpolant.is_covered_by(grid, y))
        if np.isfinite(self.edge_limit):
            energy = squared_modulus(data).sum() * grid.cell_volume
            energy_from_edges = edge_energy(self.job, self.edges, y)
            status |= Failure.REACH.unless(energy_from_edges <= self.edge_limit * energy)
        return status

    def _data_is_in_box(self, y: Array) -> Bool[Array, ""]:
        """Return whether the waves' energy starts inside the box.

        The grid cannot see a pulse that this y has moved elsewhere in its support, so each whole
        support is sampled.
        """
        low, high = self.grid.bounds.T
        dim = len(low)
        no_rounding = np.zeros((dim, 2))
        outside_energy = 0.0
        total_energy = 0.0
        for wave in self.job.problem.waves:
            if not isinstance(wave, Wave):
                continue
            x = fill(np.array(wave.support), _SUPPORT_SAMPLES[dim])
            amplitude, velocity, _ = _rounded_data_at(wave, no_rounding, jnp.asarray(x), y)
            energy = squared_modulus(amplitude) + squared_modulus(
                velocity / (self.job.eps * self.typical_frequency)
            )
            # Each sample stands for a volume that is proportional to its support's.
            energy *= np.prod(np.ptp(wave.support, axis=1) / self.grid.lengths)
            outside_energy += jnp.sum(energy * np.any((x < low) | (x > high), 1))
            total_energy += jnp.sum(energy)
        return jnp.asarray(outside_energy <= self.energy_tol * total_energy)
