"""A plan that shoots a ray from each point of a lattice, and reads its result off them.

On the host it is two stages. The first shoots a block of rays, whatever their number. The second
reads them, with its sizes rounded up and its loops as long as each y needs. Threads share the
blocks, and then the tiles. A very small plan, as in one dimension, runs both stages as one program.
"""

import abc
import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..beams.transport import Fan, Transport
from ..launch.lattice import Cells, Lattice
from ..launch.start import Weights
from ..numerics.packing import pad_to
from ..rays.even_steps import Schedule
from ..rays.runge_kutta import flow_bytes
from ..runtime import devices
from ..runtime.engines import INLINE, Engine, HostEngine, stage, take
from ..runtime.memory import in_precision
from ..runtime.programs import HOT, Fixed
from .blocks import RayBlocks, as_fan, fits_one_block, with_dynamic_count
from .checks import ray_failures
from .plan import Cost, Result, StagedPlan
from .shooting import shoot
from .tile_sum import Share, added, over_share, shares

# Rays are read in arrays whose length is a power of two. Fewer than these, by dimension, take too
# little time to be worth a program of their own.
_LEAST_RAYS = {1: 128, 2: 2048, 3: 4096}
# A plan whose reading needs less memory than this takes a few tenths of a millisecond, which is as
# long as the calls to its two stages take. So they are fused into one,
_SMALL_READING_BYTES = 2**20
# and a batch gives that one so many points in each call.
_POINTS_PER_CALL = 16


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

    @property
    def points_per_call(self) -> int:
        has_even_steps = self.steps.step_error is None
        is_small = fits_one_block(self.lattice) and self.reading_bytes < _SMALL_READING_BYTES
        can_fuse = has_even_steps and self.weights is None and self.has_stages
        return _POINTS_PER_CALL if is_small and can_fuse and not devices.is_gpu() else 0

    def evaluate_points(self, ys: Float[np.ndarray, "count N"], engine: HostEngine) -> Result:
        fixed = engine.once("fused", self._fused_arguments)
        count = len(ys)
        padded_ys = np.zeros((_POINTS_PER_CALL, ys.shape[1]), ys.dtype)
        padded_ys[:count] = ys
        calls = [(padded_ys, np.int32(count))]
        [(values, failures)] = engine.run_all(_shoot_and_read, fixed, calls, name="both")
        return values[:count], failures[:count]

    def _fused_arguments(self) -> Fixed:
        """Return the arguments of `_shoot_and_read` that are the same at every y."""
        blocks = RayBlocks(self.transport, self.lattice)
        size = self.rounded_sizes[0]
        steps = with_dynamic_count(self.steps)
        [all_tiles] = shares(self.tile_count, threads=1)
        return Fixed(self.rounded(size), steps, blocks.cells[0], blocks.columns(size), all_tiles)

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
        threads = min(engine.threads, self.tile_count)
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


@stage("Compiling the sum", HOT)
def _shoot_and_read(
    plan: RayPlan,
    steps: Schedule,
    cells: Cells,
    columns: Int[Array, " rays"],
    tiles: Share,
    ys: Float[Array, "points N"],
    count: Int[Array, ""],
) -> Result:
    """Shoot one block of rays and read them, at each of the first `count` of the `ys`."""

    @jax.jit
    def at_point(y: Float[Array, "1 N"]) -> Result:
        *rays, ray_failure = shoot(INLINE, plan.transport, y[0], cells, steps)
        rays = take(rays, columns)
        value, failure = _read(plan, y[0], rays, None, tiles)
        return value[None], (failure | ray_failure)[None]

    outputs = jax.eval_shape(at_point, ys[:1])
    empty = jax.tree.map(lambda one: jnp.zeros((len(ys), *one.shape[1:]), one.dtype), outputs)
    return over_share(at_point, ys, jnp.stack([0, 1, count], dtype=np.int32), empty)
