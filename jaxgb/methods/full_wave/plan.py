"""One direct solve for one y, with the checks that the box and the band held."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ...model.problem import scalar
from ..base import Cost, Failure, Job, Plan
from .data import fill, rounded_data
from .edges import edge_energy
from .lattice import Lattice
from .readout import Readout
from .series import Kind, apply_series, symbol

# Aliasing shows as a difference between the grid and a copy moved by this part of a cell. It is
# far from every simple fraction, so that no alias comes back in phase.
_SHIFT = 0.381966


def _power(u: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return u.real**2 + u.imag**2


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
    lattice: Lattice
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
    readout: Readout

    @property
    def cost(self) -> Cost:
        return Cost(self.memory, 0)

    def __call__(self, y: Float[Array, " N"]) -> tuple[Inexact[Array, "times ..."], Int[Array, ""]]:
        return _solve(self, jnp.asarray(y, float))

    def _nodes(self, shift: float = 0.0) -> Float[Array, "nodes n"]:
        offsets = self.lattice.offsets(shift).reshape(-1, len(self.lattice.shape))
        return offsets + jnp.array([self.lattice.centre])

    def _data(self, x: Float[Array, "count n"], y: Array) -> Complex[Array, "kinds count"]:
        """Each kind's data, without the carrier."""
        parts = dict.fromkeys(self.kinds, jnp.zeros(len(x), complex))
        centre, carrier = jnp.array([self.lattice.centre]), jnp.array([self.lattice.carrier])
        for wave, edges in zip(self.job.problem.waves, self.edges, strict=True):
            data = jax.vmap(lambda x, w=wave, e=edges: rounded_data(w, np.array(e), x, y))(x)
            turn = jnp.exp(1j * (data.phase / self.job.eps - jnp.sum(carrier * (x - centre), 1)))
            parts[Kind(wave.direction or 0)] += data.amplitude * turn
            if Kind.VELOCITY in parts:
                parts[Kind.VELOCITY] += data.velocity * turn / (self.job.eps * self.frequency)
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
        clipped, shape = valid & ((raw < low) | (raw > high)), self.lattice.shape
        return relative.reshape(shape), ~valid.reshape(shape), clipped.reshape(shape)

    def _in_uniform_medium(self, data: Array, y: Array) -> tuple[Array, Int[Array, ""]]:
        """The spectra at all times."""
        speed = scalar(self.job.problem.speed, jnp.array(self.lattice.centre), y)
        frequency = jnp.sqrt(self.lattice.squared_wave_number(self.frequency / self.speeds[1]))
        frequency = frequency[None] * (speed / self.speeds[1])
        times = self.frequency * jnp.expand_dims(self.times, range(1, frequency.ndim))
        spectra = sum(
            symbol(kind, frequency, times, jnp) * self.lattice.transform(part)[None]
            for kind, part in zip(self.kinds, data, strict=True)
        )
        valid = jnp.isfinite(speed) & (speed > 0)
        # A much faster wave could pass the rim of the box between two watches.
        watched = ~valid | (speed < 1.5 * self.speeds[1])
        return jnp.asarray(spectra), Failure.SPEED.unless(valid) | Failure.REACH.unless(watched)

    def _in_varying_medium(self, data: Array, y: Array) -> tuple[Array, Int[Array, ""]]:
        """The spectra at all times."""
        assert self.series is not None
        lattice, grid = self.lattice, tuple(range(1, data.ndim))
        speed, invalid, clipped = self._medium(self._nodes(), y)
        least, most = lattice.wave_number_range()
        bottom = (least * self.speeds[0] / (most * self.speeds[1])) ** 2
        stiffness, square = lattice.squared_wave_number(most), 2 / (1 - bottom) * speed**2

        def operator(v: Array) -> Array:
            return (
                square * lattice.restore(stiffness * lattice.transform(v))
                - (1 + bottom) / (1 - bottom) * v
            )

        u, conserved = jnp.zeros(()), jnp.array(True)
        for kind, series, part in zip(self.kinds, self.series, data, strict=True):
            evolved = apply_series(series, operator, part)
            u += evolved
            if kind in (Kind.FORWARD, Kind.BACKWARD):
                # exp(∓iωt) keeps this norm, unless the series has dropped low frequencies.
                norms = jnp.sum(_power(evolved[: self.watches]) / speed[None] ** 2, grid)
                conserved &= jnp.all(jnp.abs(norms - norms[0]) <= self.limit * norms[0])

        density = _power(u).max(0)
        allowed = self.limit * jnp.sum(_power(u), grid).max()
        watched = u[: self.watches].sum(0)
        product = self._medium(self._nodes(_SHIFT), y)[0] * lattice.shifted(watched, _SHIFT)
        aliased = _power(lattice.shifted(speed * watched, _SHIFT) - product).sum()
        # Written so that a NaN in the data, which has its own flag, raises none of these.
        unresolved = (aliased > self.watches * allowed) | (jnp.sum(density * clipped) > allowed)
        status = Failure.SPEED.unless(~(jnp.sum(density * invalid) > allowed))
        status |= Failure.BANDWIDTH.unless(conserved & ~unresolved)
        return lattice.transform(u), status

    def _data_is_in_the_box(self, y: Array) -> Bool[Array, ""]:
        """The grid cannot see a pulse that this y has moved elsewhere in its support."""
        low, high = self.lattice.bounds.T
        outside = total = 0.0
        for wave in self.job.problem.waves:
            x = fill(np.array(wave.support), 256 * 4 ** (len(low) - 1))
            data = jax.vmap(lambda x, w=wave: rounded_data(w, np.zeros((len(x), 2)), x, y))(
                jnp.asarray(x)
            )
            energy = _power(data.amplitude) + _power(
                data.velocity / (self.job.eps * self.frequency)
            )
            energy *= np.prod(np.ptp(wave.support, axis=1) / self.lattice.lengths)
            outside += jnp.sum(energy * np.any((x < low) | (x > high), 1))
            total += jnp.sum(energy)
        return jnp.asarray(outside <= self.limit * total)


@eqx.filter_jit
def _solve(plan: FullWavePlan, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    lattice, fixed = plan.lattice, jax.lax.stop_gradient(y)
    data = plan._data(plan._nodes(), y).reshape(-1, *lattice.shape)
    evolve = plan._in_uniform_medium if plan.series is None else plan._in_varying_medium
    spectra, status = evolve(data, y)
    result = plan.readout(lattice, spectra[plan.watches :])

    data, spectra = jax.lax.stop_gradient((data, spectra))
    grid, (rim, band_rim) = tuple(range(1, data.ndim)), lattice.guards()
    for power, guard, failure in (
        (_power(lattice.restore(spectra)), rim, Failure.REACH),
        (_power(spectra), band_rim, Failure.BANDWIDTH),
    ):
        allowed = plan.limit * jnp.sum(power, grid).max()
        status |= failure.unless(jnp.sum(power * guard[None], grid) <= allowed)
    moved = plan._data(plan._nodes(_SHIFT), fixed).reshape(data.shape)
    aliased = _power(jax.vmap(lambda part: lattice.shifted(part, _SHIFT))(data) - moved).sum()
    status |= Failure.BANDWIDTH.unless(aliased <= plan.limit * _power(data).sum())
    status |= Failure.REACH.unless(plan._data_is_in_the_box(fixed))
    if np.isfinite(plan.edge_limit):
        energy = _power(data).sum() * (np.prod(lattice.lengths) / lattice.size)
        exposed = edge_energy(plan.job, plan.edges, fixed)
        status |= Failure.REACH.unless(exposed <= plan.edge_limit * energy)
    # Bad data or a bad speed fails the other checks too, which would hide the cause.
    status = jnp.where(status & int(Failure.SPEED), int(Failure.SPEED), status)
    return result, jnp.where(jnp.isfinite(data).all(), status, int(Failure.DATA)).astype(jnp.int32)
