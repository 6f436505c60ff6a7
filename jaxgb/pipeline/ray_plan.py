"""A plan that shoots a ray from each point of a lattice, and reads its result off them.

On the host it is two stages. The first shoots a block of rays, whatever their number. The second
reads them, with its sizes rounded up and its loops as long as each y needs. Threads share the
blocks, and then the tiles.
"""

import abc
import functools
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..beams.transport import Fan, Transport
from ..launch.lattice import Lattice
from ..launch.start import Weights
from ..numerics.packing import pad_to
from ..rays.even_steps import Schedule
from ..rays.runge_kutta import flow_bytes
from ..runtime.engines import Engine, HostEngine, stage
from ..runtime.memory import in_precision
from ..runtime.programs import HOT, Fixed
from .blocks import RayBlocks, as_fan
from .checks import ray_failures
from .plan import Cost, Result, StagedPlan
from .shooting import shoot
from .tile_sum import Share, added, shares

# Rays are read in arrays whose length is a power of two. Fewer than these, by dimension, take too
# little time to be worth a program of their own.
_LEAST_RAYS = {1: 128, 2: 4096, 3: 4096}
# Every thread makes and checks the Gaussians for itself, so it needs this many tiles to gain.
_TILES_PER_THREAD = 2


class RayPlan(StagedPlan):
    transport: Transport
    lattice: Lattice
    steps: Schedule
    weights: Weights | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        """With a `share`, in a `rounded` plan, one of several results that add up to the whole."""

    @abc.abstractmethod
    def rounded(self, size: int) -> "RayPlan":
        """A plan that only reads, from `size` rays, and whose shapes nearby jobs share."""

    @property
    @abc.abstractmethod
    def reading_bytes(self) -> float:
        """What `read` needs in float64, as XLA counts it."""

    @property
    def rounded_sizes(self) -> tuple[int, ...]:
        """The numbers of rays that `rounded` takes, best first."""
        size = max(1 << (self.lattice.size - 1).bit_length(), _LEAST_RAYS[self.transport.dim])
        return size, 2 * size

    @property
    def tile_count(self) -> int:
        """How many parts of `read` threads can share."""
        return 1

    @property
    def has_stages(self) -> bool:
        # Loops that carry a series of derivatives are made for one traced program.
        return not self.steps.derivatives

    def evaluate(self, y: Any, engine: Engine) -> Result:
        if isinstance(engine, HostEngine):
            return self._on_host(y, engine)
        weights, failure = (None, 0) if self.weights is None else self.weights(y)
        *rays, unsound = shoot(engine, self.transport, y, self.lattice, self.steps)
        value, unread = _read(self, y, rays, weights, None)
        return value, failure | unsound | unread

    def _on_host(self, y: Any, engine: HostEngine) -> Result:
        blocks = engine.once("blocks", lambda: RayBlocks(self.transport, self.lattice))
        steps = engine.once("steps", lambda: blocks.with_steps(self.steps))
        [(shot, failure)], weights = blocks.shoot(engine, steps, [y]), None
        if self.weights is not None:
            fixed = engine.once("weights", lambda: Fixed(self.weights))
            [(weights, unsound)] = engine.run_all(_weigh, fixed, [(y,)], name="weighing")
            failure = failure | unsound
        size, fixed = engine.once("reader", lambda: self._reader(engine, y, shot[0], weights))
        rays = blocks.gather(shot, size)
        weights = jax.tree.map(lambda a: pad_to(a, (size,), "constant", last=True), weights)
        threads = max(min(engine.threads, self.tile_count // _TILES_PER_THREAD), 1)
        calls = [(y, rays, weights, share) for share in shares(self.tile_count, threads)]
        values, failures = zip(*engine.run_all(_read, fixed, calls, name="reading"), strict=True)
        return added(values), functools.reduce(operator.or_, failures, failure)

    def _reader(self, engine: HostEngine, y: Any, rays: Any, weights: Any) -> tuple[int, Fixed]:
        """The number of rays that are read, and the plan that reads them."""

        def resized(arrays: Any, size: int) -> Any:
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((*a.shape[:-1], size), a.dtype), arrays
            )

        def is_at_hand(size: int, fixed: Fixed) -> bool:
            examples = y, *resized((rays, weights), size), shares(1, 1)[0]
            return engine.program(_read, fixed, examples).is_started

        # Padding changes no value, so a larger program that is at hand beats compiling this one.
        choices = [(size, Fixed(self.rounded(size))) for size in self.rounded_sizes]
        return max(choices, key=lambda choice: is_at_hand(*choice))

    @property
    def cost(self) -> Cost:
        # The steps' memory is free again before the reading starts.
        stepping = flow_bytes(self.transport.state_size, self.lattice.size)
        stages = stepping, self.reading_bytes, self.weights.memory if self.weights else 0
        return Cost(in_precision(max(stages)), self.lattice.size)


@stage("Compiling the data")
def _weigh(weights: Weights, y: Array) -> Result:
    return weights(y)


@stage("Compiling the sum", HOT)
def _read(plan: RayPlan, y: Array, rays: Any, weights: Any, share: Share | None) -> Result:
    fan = as_fan(rays, np.int32(0)).weighed(weights)
    value, failure = plan.read(y, fan, share)
    return value, failure | ray_failures(plan.transport.launch, fan)
