"""Running a function of one point at many points, on all of this process's devices and cores.

There are two kinds of `Runner`. A `ChunkRunner` compiles a kernel under `vmap`, and a `PointRunner`
calls code that is already compiled, a few points at a time. `map_points` takes their place when the
kernel holds tracers.
"""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Inexact, Int

from .checks import full_precision, real_dtype
from .indexing import ceil_divide
from .programs import Program, free_threads, in_threads

Kernel = Callable[[Float[Array, " N"]], tuple[Inexact[Array, "..."], Int[Array, ""]]]
"""A pytree that maps one y to a value and an int32 status, which is 0 on success."""
Results = tuple[Inexact[np.ndarray, "count ..."], Int[np.ndarray, " count"]]

# About this many numbers go in and out in one call of compiled code, which hides the call's cost.
_NUMBERS_PER_CALL = 2**17
# A call's arrays have room for at most this many chunks, since even a short call pads them in full.
_MAX_CHUNKS_PER_CALL = 1024


class Runner(Protocol):
    """Maps an array of points to their values and statuses.

    Attributes:
        step: The number of points that keep all of this process's hardware busy.
        output: The shape and type of one value.
    """

    step: int
    output: jax.ShapeDtypeStruct

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results: ...


class PointRunner:
    """Runs a function that is already compiled, with one group of points in each thread.

    Args:
        evaluate: Maps a group of points to their values and their statuses.
        output: The shape and type of one value.
        memory: The bytes that one evaluation needs, which limit the number of threads.
        group_size: The maximum number of points that `evaluate` takes.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], Results], output: Any, memory: float, group_size: int
    ):
        self._evaluate = evaluate
        self._threads = free_threads(memory)
        self._group_size = group_size
        self.output = output
        self.step = self._threads * group_size

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results:
        if not len(points):
            return np.empty((0, *self.output.shape), self.output.dtype), np.empty(0, np.int32)
        size = min(self._group_size, ceil_divide(len(points), self._threads))
        groups = np.split(points.astype(real_dtype()), range(size, len(points), size))
        values, statuses = zip(*in_threads(self._evaluate, groups, self._threads), strict=True)
        values = np.concatenate(values, dtype=self.output.dtype)
        return values.reshape(len(points), *self.output.shape), np.concatenate(statuses)


class ChunkRunner:
    """Runs a kernel under `vmap`, on every local device or in several threads of a single CPU.

    One compiled program loops over a variable number of chunks of a fixed size. So any number of
    points runs without compiling again, at a cost in proportion to that number.

    Args:
        kernel: The function of one point.
        width: The length of a point.
        chunk: The number of points that one device evaluates at once.
        threads: The number of host threads that call the program side by side.
    """

    def __init__(self, kernel: Kernel, width: int, chunk: int, threads: int = 1):
        self._kernel = kernel
        self._width = width
        self._chunk = chunk
        self._threads = threads
        self._mesh = Mesh(np.array(jax.local_devices()), ("points",))
        self.output = _value_shape(kernel, jax.ShapeDtypeStruct((width,), real_dtype()))
        self.step = chunk * self._mesh.size * threads

        # A point's inputs go in, and its value and its status come out.
        numbers_per_chunk = chunk * (self.output.size + width + 1)
        max_chunks = int(np.clip(_NUMBERS_PER_CALL // numbers_per_chunk, 1, _MAX_CHUNKS_PER_CALL))
        # The leading axes of the program's arrays, and the number of points that they hold.
        self._batch_shape = (max_chunks, self._mesh.size, chunk)
        self._capacity = int(np.prod(self._batch_shape))

    @functools.cached_property
    def program(self) -> Program:
        """The compiled loop over chunks."""
        examples = self._arguments(np.zeros((1, self._width)))
        fixed = (self._kernel, self._mesh)
        return Program("Compiling a batch", _evaluate_chunks, fixed, examples).ready()

    def _arguments(self, points: Float[np.ndarray, "count N"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the points padded to the program's shape, and each device's number of chunks."""
        # Padding repeats a real point, as the kernel may fail or never end on any other.
        padding = np.repeat(points[-1:], self._capacity - len(points), axis=0)
        padded = np.concatenate([points, padding], dtype=real_dtype())
        # Chunks are dealt to the devices in turn. A device skips those that hold only padding.
        num_chunks = ceil_divide(len(points), self._chunk)
        device_of_chunk = np.arange(num_chunks) % self._mesh.size
        chunk_counts = np.bincount(device_of_chunk, minlength=self._mesh.size).astype(np.int32)
        return padded.reshape(*self._batch_shape, self._width), chunk_counts

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results:
        values = np.empty((len(points), *self.output.shape), self.output.dtype)
        statuses = np.empty(len(points), np.int32)
        # Each thread takes the same number of whole chunks, as far as one call has room for them.
        points_per_thread = ceil_divide(len(points), self.step) * self.step // self._threads
        points_per_call = max(min(self._capacity, points_per_thread), 1)

        def run_call(program: Program, start: int) -> None:
            rows = slice(start, start + points_per_call)
            results = program(*self._arguments(points[rows]))
            for target, result in zip((values[rows], statuses[rows]), results, strict=True):
                padded = result.reshape(self._capacity, *target.shape[1:])
                target[:] = padded[: len(target)]

        starts = range(0, len(points), points_per_call)
        if starts:
            # The program is compiled here, before the threads need it.
            in_threads(functools.partial(run_call, self.program), starts, self._threads)
        return values, statuses


@eqx.filter_jit
def _evaluate_point(kernel: Kernel, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    return kernel(y)


def _value_shape(kernel: Kernel, y: Any) -> Any:
    # A `Program` traces under the same setting, so it finds this trace and need not make its own.
    with full_precision():
        return eqx.filter_eval_shape(_evaluate_point, kernel, y)[0]


def _evaluate_chunks(
    kernel: Kernel,
    mesh: Mesh,
    points: Float[Array, "chunks devices chunk N"],
    chunk_counts: Int[Array, " devices"],
) -> tuple[Array, Int[Array, "chunks devices chunk"]]:
    """Return the values and statuses of each device's first `chunk_counts` chunks, then zeros."""
    kernel_arrays, kernel_static = eqx.partition(kernel, eqx.is_array)
    result_shapes = (_value_shape(kernel, points[0, 0, 0]), jax.ShapeDtypeStruct((), np.int32))

    # Here the axis of the devices has length 1.
    def on_device(kernel_arrays: Any, points: Array, chunk_counts: Array) -> tuple[Array, Array]:
        evaluate = functools.partial(_evaluate_point, eqx.combine(kernel_arrays, kernel_static))

        def evaluate_chunk(index: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            ys = points[index, 0]
            if len(ys) > 1:
                chunk_results = jax.vmap(evaluate)(ys)
            else:
                # Without vmap a point keeps its branches, and its callbacks need no batch rule.
                chunk_results = jax.tree.map(lambda result: result[None], evaluate(ys[0]))
            return jax.tree.map(lambda old, new: old.at[index, 0].set(new), results, chunk_results)

        def zeros_for(result: jax.ShapeDtypeStruct) -> Array:
            return jnp.zeros(points.shape[:3] + result.shape, result.dtype)

        zeros = jax.tree.map(zeros_for, result_shapes)
        return jax.lax.fori_loop(np.int32(0), chunk_counts[0], evaluate_chunk, zeros)

    if mesh.size > 1:
        points_spec = PartitionSpec(None, "points")
        on_all_devices = jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=(PartitionSpec(), points_spec, PartitionSpec("points")),
            out_specs=points_spec,
            check_vma=False,
        )
        return on_all_devices(kernel_arrays, points, chunk_counts)
    return on_device(kernel_arrays, points, chunk_counts)


def map_points(kernel: Kernel, points: Float[np.ndarray, "count N"]) -> Inexact[Array, "count ..."]:
    """Return the values as one JAX computation, for a kernel that holds tracers.

    Each point is checkpointed, so reverse mode keeps the intermediates of only one at a time.
    """
    # A kernel returns its value and its failure flags, of which only the value is kept.
    return jax.lax.map(jax.checkpoint(lambda y: kernel(y)[0]), jnp.asarray(points, float))
