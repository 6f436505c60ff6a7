"""One direct solve for one y, with the checks that the box and the band held."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...model.failures import Failure
from ...model.job import Job
from ...model.problem import Wave, scalar
from ...numerics.matrices import square
from ...numerics.points import fill
from ...pipeline.plan import Cost, Plan, Result
from ...runtime.programs import Options
from .chebyshev import Kind, apply_series, symbol
from .data import rounded_data
from .edges import edge_energy
from .gridded import Interpolant
from .output import Output
from .periodic import PeriodicGrid

# Aliasing shows as a difference between the grid and a copy moved by this part of a cell. It is
# far from every simple fraction, so that no alias comes back in phase.
_SHIFT = 0.381966


def _on_points(wave: Wave, edges: np.ndarray, x: Float[Array, "count n"], y: Array) -> tuple:
    return jax.vmap(lambda x: rounded_data(wave, edges, x, y))(x)


class FullWavePlan(Plan):
    """A sized solve.

    Attributes:
        edges: For each wave, the widths by which the faces of its support are rounded.
        kinds: The parts of the data, each with its entry of `series`.
        speeds: c is clipped to this range, which must not matter where the waves are. That makes
            the medium periodic enough, and bounds the spectrum of L for every y.
        frequency: The typical frequency, which converts u_t into u.
        limit: The share of the energy that may escape any one check.
        edge_limit: The same for the energy that rounded edges send to the windows.
        watches: The first so many `times` are spaced evenly from 0, for the checks alone.
        series: None where the speed is uniform, as each mode then evolves by itself.
    """

    job: Job = eqx.field(static=True)
    grid: PeriodicGrid
    edges: tuple[tuple[tuple[float, ...], ...], ...] = eqx.field(static=True)
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    speeds: tuple[float, float] = eqx.field(static=True)
    frequency: float = eqx.field(static=True)
    limit: float = eqx.field(static=True)
    edge_limit: float = eqx.field(static=True)
    watches: int = eqx.field(static=True)
    memory: float = eqx.field(static=True)
    times: Float[Array, " times"]
    series: tuple[Complex[Array, "blocks times block"], ...] | None
    output: Output
    gridded: tuple[Interpolant, ...]

    @property
    def options(self) -> Options:
        """It is short, and all its time goes to long loops."""
        return ()

    @property
    def cost(self) -> Cost:
        return Cost(self.memory, 0)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        return _solve(self, jnp.asarray(y, float))

    def _nodes(self, shift: float = 0.0) -> Float[Array, "nodes n"]:
        offsets = self.grid.offsets(shift).reshape(-1, len(self.grid.shape))
        return offsets + jnp.array([self.grid.centre])

    def _data(self, shift: float, y: Array) -> Complex[Array, "kinds nodes"]:
        """Each kind's data without the carrier, at the nodes moved by `shift` cells."""
        x = self._nodes(shift)
        parts = dict.fromkeys(self.kinds, jnp.zeros(len(x), complex))
        centre, carrier = jnp.array([self.grid.centre]), jnp.array([self.grid.carrier])
        for wave, edges in zip(self.job.problem.waves, self.edges, strict=True):
            if not isinstance(wave, Wave):
                continue
            amplitude, velocity, phase = _on_points(wave, np.array(edges), x, y)
            turn = jnp.exp(1j * (phase / self.job.eps - jnp.sum(carrier * (x - centre), 1)))
            parts[Kind(wave.direction or 0)] += amplitude * turn
            if Kind.VELOCITY in parts:
                parts[Kind.VELOCITY] += velocity * turn / (self.job.eps * self.frequency)
        for values, *velocity in (each(self.grid, shift, y) for each in self.gridded):
            parts[Kind.REST] += values
            if velocity:
                parts[Kind.VELOCITY] += velocity[0] / self.frequency
        return jnp.stack(list(parts.values()))

    def _medium(
        self, x: Float[Array, "nodes n"], y: Array
    ) -> tuple[Float[Array, "*grid"], Bool[Array, "*grid"], Bool[Array, "*grid"]]:
        """The clipped c over its upper bound, where c is not valid, and where it was clipped."""
        speed = jax.vmap(lambda x, y: scalar(self.job.problem.speed, x, y), (0, None))
        raw = speed(x, jax.lax.stop_gradient(y))
        valid = jnp.isfinite(raw) & (raw > 0)
        low, high = self.speeds
        # A NaN that is merely masked would still spoil the gradient.
        safe = speed(jnp.where(valid[:, None], x, x[jnp.argmax(valid), None]), y)
        relative = jnp.where(valid, jnp.clip(safe, low, high), low) / high
        clipped, shape = valid & ((raw < low) | (raw > high)), self.grid.shape
        return relative.reshape(shape), ~valid.reshape(shape), clipped.reshape(shape)

    def _in_uniform_medium(self, data: Array, y: Array) -> tuple[Array, Int[Array, ""]]:
        """The spectra at all times."""
        speed = scalar(self.job.problem.speed, jnp.array(self.grid.centre), y)
        frequency = jnp.sqrt(self.grid.squared_wave_number(self.frequency / self.speeds[1]))
        frequency = frequency[None] * (speed / self.speeds[1])
        times = self.frequency * jnp.expand_dims(self.times, range(1, frequency.ndim))
        spectra = sum(
            symbol(kind, frequency, times, jnp) * self.grid.transform(part)[None]
            for kind, part in zip(self.kinds, data, strict=True)
        )
        valid = jnp.isfinite(speed) & (speed > 0)
        # A much faster wave could pass the rim of the box between two watches.
        watched = ~valid | (speed < 1.5 * self.speeds[1])
        return jnp.asarray(spectra), Failure.SPEED.unless(valid) | Failure.REACH.unless(watched)

    def _in_varying_medium(self, data: Array, y: Array) -> tuple[Array, Int[Array, ""]]:
        """The spectra at all times."""
        assert self.series is not None
        grid, axes = self.grid, tuple(range(1, data.ndim))
        speed, invalid, clipped = self._medium(self._nodes(), y)
        least, most = grid.wave_number_range()
        bottom = (least * self.speeds[0] / (most * self.speeds[1])) ** 2
        stiffness, scaled = grid.squared_wave_number(most), 2 / (1 - bottom) * speed**2

        def operator(v: Array) -> Array:
            return (
                scaled * grid.restore(stiffness * grid.transform(v))
                - (1 + bottom) / (1 - bottom) * v
            )

        u, conserved = jnp.zeros(()), jnp.array(True)
        for kind, series, part in zip(self.kinds, self.series, data, strict=True):
            evolved = apply_series(series, operator, part)
            u += evolved
            if kind in (Kind.FORWARD, Kind.BACKWARD):
                # exp(∓iωt) keeps this norm, unless the series has dropped low frequencies.
                norms = jnp.sum(square(evolved[: self.watches]) / speed[None] ** 2, axes)
                conserved &= jnp.all(jnp.abs(norms - norms[0]) <= self.limit * norms[0])

        density = square(u).max(0)
        allowed = self.limit * jnp.sum(square(u), axes).max()
        watched = u[: self.watches].sum(0)
        product = self._medium(self._nodes(_SHIFT), y)[0] * grid.shifted(watched, _SHIFT)
        aliased = square(grid.shifted(speed * watched, _SHIFT) - product).sum()
        # Written so that a NaN in the data, which has its own flag, raises none of these.
        unresolved = (aliased > self.watches * allowed) | (jnp.sum(density * clipped) > allowed)
        status = Failure.SPEED.unless(~(jnp.sum(density * invalid) > allowed))
        status |= Failure.BANDWIDTH.unless(conserved & ~unresolved)
        return grid.transform(u), status

    def _data_is_in_the_box(self, y: Array) -> Bool[Array, ""]:
        """The grid cannot see a pulse that this y has moved elsewhere in its support."""
        low, high = self.grid.bounds.T
        outside = total = 0.0
        for wave in (wave for wave in self.job.problem.waves if isinstance(wave, Wave)):
            x = fill(np.array(wave.support), 256 * 4 ** (len(low) - 1))
            amplitude, velocity, _ = _on_points(wave, np.zeros((len(low), 2)), jnp.asarray(x), y)
            energy = square(amplitude) + square(velocity / (self.job.eps * self.frequency))
            energy *= np.prod(np.ptp(wave.support, axis=1) / self.grid.lengths)
            outside += jnp.sum(energy * np.any((x < low) | (x > high), 1))
            total += jnp.sum(energy)
        return jnp.asarray(outside <= self.limit * total)


def _solve(plan: FullWavePlan, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    grid, fixed = plan.grid, jax.lax.stop_gradient(y)
    data = plan._data(0.0, y).reshape(-1, *grid.shape)
    evolve = plan._in_uniform_medium if plan.series is None else plan._in_varying_medium
    spectra, status = evolve(data, y)
    result = plan.output(grid, spectra[plan.watches :])

    data, spectra = jax.lax.stop_gradient((data, spectra))
    axes, (rim, band_rim) = tuple(range(1, data.ndim)), grid.guards()
    for power, guard, failure in (
        (square(grid.restore(spectra)), rim, Failure.REACH),
        (square(spectra), band_rim, Failure.BANDWIDTH),
    ):
        allowed = plan.limit * jnp.sum(power, axes).max()
        status |= failure.unless(jnp.sum(power * guard[None], axes) <= allowed)
    moved = plan._data(_SHIFT, fixed).reshape(data.shape)
    aliased = square(jax.vmap(lambda part: grid.shifted(part, _SHIFT))(data) - moved).sum()
    status |= Failure.BANDWIDTH.unless(aliased <= plan.limit * square(data).sum())
    status |= Failure.REACH.unless(plan._data_is_in_the_box(fixed))
    for each in plan.gridded:
        status |= Failure.REACH.unless(each.holds(grid, fixed))
    if np.isfinite(plan.edge_limit):
        energy = square(data).sum() * (np.prod(grid.lengths) / grid.size)
        exposed = edge_energy(plan.job, plan.edges, fixed)
        status |= Failure.REACH.unless(exposed <= plan.edge_limit * energy)
    # Bad data or a bad speed fails the other checks too, which would hide the cause.
    status = jnp.where(status & int(Failure.SPEED), int(Failure.SPEED), status)
    return result, jnp.where(jnp.isfinite(data).all(), status, int(Failure.DATA)).astype(jnp.int32)
