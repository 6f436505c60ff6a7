"""A function of one point, run at many on all of this process's devices and cores."""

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
from .programs import Program, free_threads, in_threads

Kernel = Callable[[Float[Array, " N"]], tuple[Inexact[Array, "..."], Int[Array, ""]]]
"""A pytree that maps one y to a value and an int32 status, which is 0 on success."""
Results = tuple[Inexact[np.ndarray, "count ..."], Int[np.ndarray, " count"]]

# Numbers that go in and out in one call, which hide the call's own cost; and the most chunks.
_CALL_NUMBERS, _MOST_CHUNKS = 2**17, 1024


class Runner(Protocol):
    """`step` points keep all the hardware busy, and `output` has a value's shape and type."""

    step: int
    output: jax.ShapeDtypeStruct

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results: ...


class PointRunner:
    """A function that is compiled already, with one point to a thread."""

    def __init__(self, evaluate: Callable[[np.ndarray], tuple], output: Any, memory: float):
        self._evaluate, self.output, self.step = evaluate, output, free_threads(memory)

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results:
        results = in_threads(self._evaluate, list(points.astype(real_dtype())), self.step)
        values = np.array([value for value, _ in results], self.output.dtype)
        status = np.array([status for _, status in results], np.int32)
        return values.reshape(len(points), *self.output.shape), status


class ChunkRunner:
    """A kernel under `vmap`, over devices, or on a lone CPU over `threads`.

    One compiled program loops over a variable number of chunks of a fixed size. So any number of
    points runs without compiling again, at a cost in proportion to that number.
    """

    def __init__(self, kernel: Kernel, width: int, chunk: int, threads: int = 1):
        self._kernel, self._threads = kernel, threads
        self._mesh = Mesh(np.array(jax.local_devices()), ("points",))
        self.output = _output(kernel, jax.ShapeDtypeStruct((width,), real_dtype()))
        self.step = chunk * self._mesh.size * threads
        chunks = np.clip(_CALL_NUMBERS // (chunk * (self.output.size + width + 1)), 1, _MOST_CHUNKS)
        self._shape = int(chunks), self._mesh.size, chunk, width

    @functools.cached_property
    def program(self) -> Program:
        examples = self._arguments(np.zeros((1, self._shape[-1])))
        return Program("Compiling a batch", _many, (self._kernel, self._mesh), examples).ready()

    def _arguments(self, points: Float[np.ndarray, "count N"]) -> tuple[np.ndarray, np.ndarray]:
        # Padding repeats a real point, as the kernel may fail or never end on any other.
        padding = np.prod(self._shape[:3]) - len(points)
        padded = np.concatenate([points, np.repeat(points[-1:], padding, 0)], dtype=real_dtype())
        # A device skips the chunks that hold only padding.
        chunks = np.arange(-(-len(points) // self._shape[2])) % self._mesh.size
        counts = np.bincount(chunks, minlength=self._mesh.size).astype(np.int32)
        return padded.reshape(self._shape), counts

    def __call__(self, points: Float[np.ndarray, "count N"]) -> Results:
        values = np.empty((len(points), *self.output.shape), self.output.dtype)
        status, capacity = np.empty(len(points), np.int32), int(np.prod(self._shape[:3]))
        size = min(capacity, -(-len(points) // self.step) * self.step // self._threads) or 1

        def run(program: Program, start: int) -> None:
            part = slice(start, start + size)
            results = program(*self._arguments(points[part]))
            for target, result in zip((values[part], status[part]), results, strict=True):
                target[:] = result.reshape(capacity, *target.shape[1:])[: len(target)]

        if starts := range(0, len(points), size):
            in_threads(functools.partial(run, self.program), starts, self._threads)
        return values, status


@eqx.filter_jit
def _one(kernel: Kernel, y: Float[Array, " N"]) -> tuple[Array, Int[Array, ""]]:
    return kernel(y)


def _output(kernel: Kernel, y: Any) -> Any:
    # In the setting of a `Program`, which then finds this trace and need not make its own.
    with full_precision():
        return eqx.filter_eval_shape(_one, kernel, y)[0]


def _many(
    kernel: Kernel, mesh: Mesh, points: Float[Array, "chunks devices chunk N"], counts: Array
) -> tuple[Array, Int[Array, "chunks devices chunk"]]:
    arrays, rest = eqx.partition(kernel, eqx.is_array)
    output = _output(kernel, points[0, 0, 0]), jax.ShapeDtypeStruct((), np.int32)

    def on_device(arrays: Any, points: Array, counts: Array) -> tuple[Array, Array]:
        one = functools.partial(_one, eqx.combine(arrays, rest))

        def step(k: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
            ys = points[k, 0]
            # Without vmap a lone point keeps its branches, and its callbacks need no batch rule.
            new = jax.vmap(one)(ys) if len(ys) > 1 else jax.tree.map(lambda a: a[None], one(ys[0]))
            return jax.tree.map(lambda old, part: old.at[k, 0].set(part), results, new)

        empty = jax.tree.map(lambda s: jnp.zeros(points.shape[:3] + s.shape, s.dtype), output)
        return jax.lax.fori_loop(np.int32(0), counts[0], step, empty)

    if mesh.size > 1:
        specs = PartitionSpec(), PartitionSpec(None, "points"), PartitionSpec("points")
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
        )(arrays, points, counts)
    return on_device(arrays, points, counts)


def map_points(kernel: Kernel, points: Float[np.ndarray, "count N"]) -> Inexact[Array, "count ..."]:
    """The values in JAX, for a kernel that holds tracers. Reverse mode keeps one point's work."""
    return jax.lax.map(jax.checkpoint(lambda y: kernel(y)[0]), jnp.asarray(points, float))
