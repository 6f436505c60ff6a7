"""The time of the first ray from each source to each receiver."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.failures import Failure
from ..numerics import matrices
from ..numerics.loops import map_in_batches
from ..rays.fronts import Guess, turned_by
from ..runtime import devices
from ..runtime.jaxprs import hoist
from ..runtime.memory import in_precision
from ..scene.sources import scene_at
from .eigenrays import ORDER_MARGIN, Eigenrays
from .plan import Cost, Plan, Result

# Sources are taken together until they have so many rays, which hide the cost of a step's calls.
_CPU_RAYS, _GPU_RAYS = 256, 2**14


class FirstTimes(Plan):
    """NaN where no ray is found. If the pilots `reached` every receiver, that is a failure."""

    search: Eigenrays
    reached: bool = eqx.field(static=True)
    transducers: bool = eqx.field(static=True)

    @property
    def _at_once(self) -> int:
        rays = self.search.receivers.shape[1] * self.search.wanted
        sources, fan = self.search.cells.shape
        wanted = (_GPU_RAYS if devices.is_gpu() else _CPU_RAYS) // max(rays, fan)
        return int(np.clip(wanted, 1, sources))

    def __call__(self, y: Float[Array, " N"]) -> Result:
        search, sources = self.search, jnp.arange(len(self.search.cells), dtype=np.int32)
        # The search has no derivative, in y or in anything that the speed closes over.
        first, constants = hoist(lambda given: self._first(*given), (y, sources[0]))
        fixed, constants = jax.lax.stop_gradient((y, constants))
        rays, found, failures = map_in_batches(
            lambda k: first(constants, (fixed, k)), sources, self._at_once
        )
        # All sources' rays at once: JAX drops the rule of a root that it differentiates in a loop.
        rays = rays._replace(direction=rays.direction.swapaxes(0, 1))
        rays = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], -1), rays)
        owners = jnp.repeat(sources, found.shape[1])
        times = self._time(y, owners, rays, found.ravel()).reshape(found.shape)
        if search.rays.lean is not None:
            times *= jax.lax.stop_gradient(self._mean_lean(fixed, owners, rays)).reshape(
                found.shape
            )
        if self.transducers:
            own = np.eye(len(sources), dtype=bool)
            times, found = jnp.where(own, 0, times), found | own
        scene = scene_at(search.problem, fixed)
        failure = scene.failure
        if not self.transducers:
            failure |= scene.receiver_failure(search.receivers)
        failure |= Failure.REACH.unless(found | (not self.reached))
        return jnp.where(found, times, np.nan), failure | jnp.bitwise_or.reduce(failures)

    def _first(self, y: Array, source: Array) -> tuple[Guess, Array, Array]:
        (rays, found, later), failure = self.search.aim(y, source)
        times = jnp.where(found, rays.time, np.inf)
        best = np.arange(len(times)), times.argmin(1)
        margin = ORDER_MARGIN * self.search.rays.max_step / self.search.rays.speed
        failure |= Failure.CAPACITY.unless(jnp.isinf(later) | (later > times[best] + margin))
        return jax.tree.map(lambda a: a[..., *best], rays), found[best], failure

    def _mean_lean(self, y: Array, source: Array, rays: Guess) -> Float[Array, " rays"]:
        """The true time along each ray's path, over the time in the leaning medium."""
        knots = self.search.follow(y, source, rays.direction, rays.time, frame=False)[1]
        factors = self.search.rays.leaning(knots.state[1])
        return jnp.trapezoid(factors, knots.time, axis=0) / jnp.where(rays.time > 0, rays.time, 1)

    def _time(
        self, y: Array, source: Array, rays: Guess, found: Array
    ) -> Float[Array, " receivers"]:
        """The rays' own times, with the derivatives that keep them on their receivers."""
        n = len(rays.direction)

        def miss(root: Float[Array, "n receivers"]) -> Array:
            moved = rays._replace(direction=turned_by(rays.direction, root[1:]), time=root[0])
            end = self.search.reach(y, source, moved, frame=False)[0].state[:n]
            return jnp.where(
                found[None], end - jnp.tile(self.search.receivers, len(self.search.cells)), root
            )

        def solve_linear(linear: Callable, change: Array) -> Array:
            units = jnp.eye(n)[..., None] + jnp.zeros_like(change)[None]
            jacobian = jax.lax.map(linear, units).swapaxes(0, 1)
            return matrices.apply(matrices.inverse(jacobian), change)

        root = jnp.concatenate([rays.time[None], 0 * rays.direction[1:]])

        def solve(_: Callable, root: Array) -> Array:
            # Should a user's loop drop that rule, this fails loudly, as `nextafter` has none.
            return root + 0 * jax.lax.nextafter(y.sum(), 0 * y.sum())

        return jax.lax.custom_root(miss, root, solve, solve_linear)[0]

    @property
    def cost(self) -> Cost:
        search, n = self.search, len(self.search.receivers)
        knots = 40 * n * search.tries * len(search.cells) * search.receivers.shape[1]
        return Cost(in_precision(max(self._at_once * search.memory, knots)), search.cells.size)
