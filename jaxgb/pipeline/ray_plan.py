"""The base of plans that shoot a ray from each point of a lattice, and read a result off the rays.

Inline, `RayPlan.evaluate` shoots all the rays and then reads them. On the host these are two
stages. The first shoots one block of rays, whatever their total number. The second reads them, with
its sizes rounded up and its loops as long as each y needs. Threads divide the blocks among them,
and then the tiles. A very small plan, as in one dimension, runs both stages as one program.

A plan is a function of y with fixed array sizes (`plan`), and an `Engine` runs its separately
compiled stages (`runtime.engines`).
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
from ..runtime.engines import INLINE, Engine, HostEngine, stage
from ..runtime.indexing import take
from ..runtime.memory import in_precision
from ..runtime.programs import HOT, Fixed
from .blocks import RayBlocks, as_fan, fits_one_block, with_dynamic_count
from .checks import ray_failures
from .plan import Cost, Result, StagedPlan
from .shooting import shoot
from .tile_sum import Share, added, over_share, shares

# Rays are read in arrays of a few lengths, so that nearby jobs share a program. Fewer rays than
# these, by dimension, take too little time to be worth a program of their own.
_MIN_RAYS = {1: 128, 2: 2048, 3: 4096}
# The next length is this many times that, since padding still costs little beside a compilation.
# From there on the lengths double.
_FIRST_GROWTH = 3
# A plan whose reading needs less memory than this takes a few tenths of a millisecond, which is as
# long as the calls to its two stages take. So those stages are fused into one.
_SMALL_READING_BYTES = 2**20
# A batch gives that fused stage this many values of y at once, to spread the cost of the call.
_POINTS_PER_CALL = 16


class RayPlan(StagedPlan):
    """A plan that shoots rays. A subclass says how to `read` its result from them.

    Attributes:
        transport: How the rays start, and what they carry.
        lattice: Their starting points.
        steps: The output times, and the steps to them.
        weights: A function of y that gives a factor for each ray's amplitude, or None.
    """

    transport: Transport
    lattice: Lattice
    steps: Schedule
    weights: Weights | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def read(self, y: Float[Array, " N"], fan: Fan, share: Share | None = None) -> Result:
        """Return the result, from the rays.

        Args:
            y: The uncertain inputs.
            fan: The rays at y.
            share: The tiles to read, or None for all. Only a `rounded` plan is given a share, and
                the values of all the shares add up to the whole.
        """

    @abc.abstractmethod
    def rounded(self, size: int) -> "RayPlan":
        """Return a plan that reads `size` rays and cannot shoot. Similar jobs share its shapes."""

    @property
    @abc.abstractmethod
    def reading_bytes(self) -> float:
        """The memory that `read` needs in float64, as XLA counts it."""

    @property
    def rounded_sizes(self) -> tuple[int, ...]:
        """The numbers of rays that `rounded` supports, with the best first."""
        size = _MIN_RAYS[self.transport.dim]
        larger = _FIRST_GROWTH * size
        while size < self.lattice.size:
            size, larger = larger, 2 * larger
        return size, larger

    @property
    def tile_count(self) -> int:
        """The number of parts into which threads can divide `read`."""
        return 1

    @property
    def has_stages(self) -> bool:
        # Loops that carry a series of derivatives are made for one traced program.
        return not self.steps.derivatives

    def evaluate(self, y: Any, engine: Engine) -> Result:
        if isinstance(engine, HostEngine):
            return self._evaluate_on_host(y, engine)
        weights = None
        weight_failure = 0
        if self.weights is not None:
            weights, weight_failure = self.weights(y)
        *rays, launch_failure = shoot(engine, self.transport, y, self.lattice, self.steps)
        value, read_failure = _read(self, y, rays, weights=weights, share=None)
        return value, weight_failure | launch_failure | read_failure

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

    def _evaluate_on_host(self, y: Any, engine: HostEngine) -> Result:
        """Shoot the rays block by block, and then read one share of the tiles in each thread."""
        blocks = engine.once("blocks", lambda: RayBlocks(self.transport, self.lattice))
        shooting_arguments = engine.once("steps", lambda: blocks.with_steps(self.steps))
        [(ray_blocks, failure)] = blocks.shoot(engine, shooting_arguments, [y])

        weights = None
        if self.weights is not None:
            weigher = engine.once("weights", lambda: Fixed(self.weights))
            [(weights, weight_failure)] = engine.run_all(_weigh, weigher, [(y,)], name="weighing")
            failure = failure | weight_failure

        size, reader = engine.once(
            "reader", lambda: self._choose_reader(engine, y, ray_blocks[0], weights)
        )
        rays = blocks.gather(ray_blocks, size)
        padded_weights = jax.tree.map(
            lambda array: pad_to(array, (size,), "constant", last=True), weights
        )
        threads = min(engine.threads, self.tile_count)
        calls = [(y, rays, padded_weights, share) for share in shares(self.tile_count, threads)]
        results = engine.run_all(_read, reader, calls, name="reading")
        values, read_failures = zip(*results, strict=True)
        return added(values), functools.reduce(operator.or_, read_failures, failure)

    def _choose_reader(
        self, engine: HostEngine, y: Any, rays: Any, weights: Any
    ) -> tuple[int, Fixed]:
        """Return the padded number of rays to read, and the `rounded` plan that reads them.

        `y`, `rays` and `weights` are examples, of which only the shapes and types are used.
        """

        def has_started_compiling(choice: tuple[int, Fixed]) -> bool:
            size, reader = choice

            def resized(array: Any) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct((*array.shape[:-1], size), array.dtype)

            resized_rays, resized_weights = jax.tree.map(resized, (rays, weights))
            [share] = shares(tiles=1, threads=1)
            examples = y, resized_rays, resized_weights, share
            return engine.program(_read, reader, examples).is_started

        # Padding changes no value, so a larger program that exists beats compiling a smaller one.
        # `max` takes the first choice that exists, or the first of all if none does.
        choices = [(size, Fixed(self.rounded(size))) for size in self.rounded_sizes]
        return max(choices, key=has_started_compiling)

    @property
    def cost(self) -> Cost:
        # The memory of each stage is free again before the next one starts.
        stepping_bytes = flow_bytes(self.transport.state_size, self.lattice.size)
        weighing_bytes = self.weights.memory if self.weights else 0
        peak_bytes = max(stepping_bytes, self.reading_bytes, weighing_bytes)
        return Cost(memory=in_precision(peak_bytes), beams=self.lattice.size)


@stage("Compiling the data")
def _weigh(weights: Weights, y: Array) -> Result:
    return weights(y)


@stage("Compiling the sum", HOT)
def _read(plan: RayPlan, y: Array, rays: Any, weights: Any, share: Share | None) -> Result:
    """Read the plan's result from the rays, and check them. The caller has the launch's flags."""
    fan = as_fan(rays, failure=np.int32(0)).with_weights(weights)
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
    """Shoot one block of rays and read them, at each of the first `count` of the `ys`.

    Args:
        plan: A `rounded` plan.
        steps: The steps of the original plan, with a dynamic count.
        cells: The cells of the block.
        columns: The column in the block of each ray that the plan reads.
        tiles: The share that holds all the tiles.
        ys: The values of y, padded to a fixed number.
        count: The number of values that are not padding.
    """

    # `jit` lets `eval_shape` and the loop share one trace.
    @jax.jit
    def at_point(y: Float[Array, "1 N"]) -> Result:
        *rays, launch_failure = shoot(INLINE, plan.transport, y[0], cells, steps)
        rays = take(rays, columns)
        value, read_failure = _read(plan, y[0], rays, weights=None, share=tiles)
        return value[None], (read_failure | launch_failure)[None]

    def zeros_for_all_points(output: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((len(ys), *output.shape[1:]), output.dtype)

    zeros = jax.tree.map(zeros_for_all_points, jax.eval_shape(at_point, ys[:1]))
    # A share of the `ys`: start at 0, with the stride 1, and take `count` of them.
    used_points = jnp.stack([0, 1, count], dtype=np.int32)
    return over_share(at_point, ys, used_points, zeros)
