"""Compiled programs that equal work shares, and the host threads that run them side by side.

A `Program` is a function compiled for arguments of some shapes. Its `Fixed` arguments are flattened
only once. Programs with the same function, static values and shapes share one `_Build`, which is
traced in the calling thread and compiled in the background. `in_threads` shares calls among the
host's cores.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.experimental
import numpy as np

from . import devices
from .checks import full_precision, real_dtype
from .jaxprs import untraced
from .progress import waiting

# This many programs outlive the objects that use them. A study of initial data has about five, and
# one of a sea twenty, of 2 to 50 MB each.
KEPT_PROGRAMS = 64
# Fixed arguments with an array of more numbers than this are copied to the device once, and not at
# each call.
_LARGE_ARRAY_SIZE = 2**13
# The bytes that a call is assumed to need if the compiler gives no count.
_DEFAULT_CALL_BYTES = 2**24

# XLA's options for a CPU, by what a program is for.
Options = tuple[tuple[str, Any], ...]
# For long elementwise loops, which gain from wide vectors and from XLA's newer code generator.
HOT: Options = (("xla_cpu_prefer_vector_width", 512),)
# For most programs. The older code generator takes a third less time, and its code is as quick
# except in those loops.
WARM: Options = (*HOT, ("xla_cpu_use_fusion_emitters", False))
# For a program of hundreds of short loops. It compiles in half the time of `WARM`, and runs as
# fast.
MILD: Options = (*WARM, ("xla_backend_optimization_level", 1))
# For a program that runs little. Unoptimised code compiles in a third of the time of `WARM`, and
# runs two to five times slower.
COLD: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))

# The kept builds by their keys, with the most recently used last.
_kept: dict[tuple, "_Build"] = {}
# A lock for each key, so that two threads do not both trace its program.
_locks: dict[tuple, Any] = {}
# Its attribute `busy` is true in a thread that is doing its part of some shared work.
_worker = threading.local()


class Fixed:
    """Arguments that many calls have in common, flattened once.

    Args:
        arguments: Any pytrees. Their leaves that are not arrays are static.
        reused: Whether the calls are so many that even small arrays should wait on the device.

    Attributes:
        arguments: The arguments as they were given.
        arrays: Their leaves that are arrays.
        signature: All that compiled code depends on: their structure, their static leaves with None
            in place of each array, and the arrays' shapes and types.
    """

    def __init__(self, *arguments: Any, reused: bool = True):
        with untraced():
            leaves, structure = jax.tree.flatten(arguments)
            arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
            if reused or any(array.size > _LARGE_ARRAY_SIZE for array in arrays):
                arrays = jax.device_put(arrays)
        static_leaves = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.arguments = arguments
        self.arrays = arrays
        self.signature = (structure, static_leaves, _shapes_and_dtypes(arrays))


def _shapes_and_dtypes(arrays: Sequence[Any]) -> tuple:
    return tuple((array.shape, jax.dtypes.canonicalize_dtype(array.dtype)) for array in arrays)


class Program:
    """`function(*fixed, *arguments)`, compiled on first use. It takes values, and never tracers.

    Args:
        description: What a user is told while it compiles.
        function: The function to compile.
        fixed: Its leading arguments. Their arrays are arguments of the compiled code too, so all
            programs that differ only in those share it.
        examples: Its other arguments, or any with the same structure, shapes and types.
        options: XLA's options for a CPU.
        owner: A dictionary that keeps the compiled code for as long as it lives, even once the code
            is no longer among the `KEPT_PROGRAMS`.
    """

    def __init__(
        self,
        description: str,
        function: Callable,
        fixed: Fixed | tuple,
        examples: tuple,
        options: Options = (),
        owner: dict | None = None,
    ):
        self._description = description
        self._fixed = fixed if isinstance(fixed, Fixed) else Fixed(*fixed)
        self._owner = {} if owner is None else owner
        self._cached_build: _Build | None = None

        leaves, structure = jax.tree.flatten(examples)
        call_signature = (structure, _shapes_and_dtypes(leaves))
        build_arguments = (function, self._fixed.signature, call_signature, options)
        # The code that is traced depends on these too.
        settings = (devices.is_gpu(), real_dtype(), jax.config.jax_default_device)  # pyright: ignore
        self._key = (build_arguments, settings)

    @property
    def is_started(self) -> bool:
        """Whether the program is compiled, or compiling."""
        return self._key in self._owner or self._key in _kept

    @property
    def _build(self) -> "_Build":
        """The program's build. If there is none yet, it is traced here and starts to compile."""
        if self._cached_build is None:
            build = self._owner.get(self._key) or _get_or_start_build(self._key, self._description)
            self._cached_build = build
            self._owner[self._key] = build
        return self._cached_build

    @property
    def _code(self) -> Any:
        """The compiled code. This waits until it is ready."""
        future = self._build.code
        try:
            with contextlib.nullcontext() if future.done() else waiting(self._description):
                return future.result()
        except Exception:
            # A failure, such as a lack of memory, must not outlast its cause.
            _kept.pop(self._key, None)
            self._owner.pop(self._key, None)
            self._cached_build = None
            raise

    def ready(self) -> "Program":
        """Wait until the program is compiled, so that threads can call it, and return it."""
        assert self._code is not None
        return self

    @property
    def output(self) -> Any:
        """The shapes and types of the results. They are known before the code is compiled."""
        return self._build.structure.unflatten(self._build.shapes)

    @property
    def memory(self) -> float:
        """The compiler's count of the bytes that a call needs."""
        return getattr(self._code.memory_analysis(), "temp_size_in_bytes", _DEFAULT_CALL_BYTES)

    def __call__(self, *arguments: Any) -> Any:
        """Return the results of one call, as NumPy arrays."""
        return self.map([arguments])[0]

    def map(self, calls: Sequence[tuple], threads: int | None = None) -> list:
        """Return the results of several calls, which run side by side or are queued on a GPU.

        Args:
            calls: The arguments of each call, without the fixed ones.
            threads: How many threads share the calls on a CPU. By default, all that are free do.
        """
        code = functools.partial(self._code, self._fixed.arrays)

        def run(arguments: tuple) -> list[np.ndarray]:
            return list(map(np.asarray, code(jax.tree.leaves(arguments))))

        if devices.is_gpu():
            results = jax.device_get([code(jax.tree.leaves(arguments)) for arguments in calls])
        else:
            if not threads:
                threads = free_threads() if len(calls) > 1 else 1
            results = in_threads(run, calls, threads)
        return list(map(self._build.structure.unflatten, results))


class _Build(NamedTuple):
    """A traced program.

    Attributes:
        structure: The pytree structure of its results.
        shapes: The shape and type of each of their leaves.
        code: The compiled code, once it is ready. It maps the list of fixed arrays and the list of
            the other arguments' leaves to the list of the results' leaves.
    """

    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    code: Future


def _get_or_start_build(key: tuple, description: str) -> _Build:
    """Return the kept build for `key`, or else a new one. Either is then the last to be dropped."""
    with _locks.setdefault(key, threading.Lock()):
        build = _kept.pop(key, None)
        if build is None:
            build_arguments, _ = key
            with waiting(description):
                build = _start_build(*build_arguments)
        _kept[key] = build
    for old_key in list(_kept)[:-KEPT_PROGRAMS]:
        _kept.pop(old_key, None)
        _locks.pop(old_key, None)
    return build


def _start_build(
    function: Callable, fixed_signature: tuple, call_signature: tuple, options: Options
) -> _Build:
    """Trace `function` in this thread, under its settings, and compile it in the background."""
    fixed_structure, static_leaves, fixed_shapes = fixed_signature
    call_structure, call_shapes = call_signature
    # Tracing leaves the structure of the results here.
    result_structures = []

    def call(arrays: list, arguments: list) -> list:
        remaining_arrays = iter(arrays)
        fixed_leaves = [next(remaining_arrays) if leaf is None else leaf for leaf in static_leaves]
        fixed = fixed_structure.unflatten(fixed_leaves)
        results = function(*fixed, *call_structure.unflatten(arguments))
        result_leaves, result_structure = jax.tree.flatten(results)
        result_structures.append(result_structure)
        return result_leaves

    # JAX's logs and profiles then name the function.
    call.__name__ = function.__name__
    with untraced(), full_precision():
        fixed_examples = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in fixed_shapes]
        call_examples = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in call_shapes]
        lowered = jax.jit(call).lower(fixed_examples, call_examples)
    result_shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in lowered.out_info]
    options = options if jax.default_backend() == "cpu" else ()
    code = _submit(functools.partial(_compile, lowered, options), pool_name="compile")
    return _Build(result_structures[0], result_shapes, code)


def _compile(lowered: Any, options: Options) -> Any:
    """Compile with as many of the leading `options` as XLA accepts."""
    # XLA's options come and go, and it refuses at once one that it does not know.
    for count in range(len(options), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options[:count]))
    return lowered.compile()


@functools.cache
def _pool(name: str, process_id: int) -> ThreadPoolExecutor:
    """Return the pool of this name. Each process has its own, since a fork keeps no threads."""
    return ThreadPoolExecutor(
        max_workers=os.cpu_count(),
        thread_name_prefix=f"jaxgb-{name}",
        initializer=lambda: setattr(_worker, "busy", True),
    )


def _submit(work: Callable[[], Any], pool_name: str) -> Future:
    """Run `work` in another thread, with this one's context, precision and NumPy error handling."""
    # Older versions of JAX have `enable_x64` only in `jax.experimental`.
    module = jax if hasattr(jax, "enable_x64") else jax.experimental
    enable_x64 = vars(module)["enable_x64"]
    is_double = real_dtype() == np.float64
    error_handling: Any = np.geterr()

    def run() -> Any:
        with enable_x64(is_double), np.errstate(**error_handling):
            return work()

    return _pool(pool_name, os.getpid()).submit(contextvars.copy_context().run, run)


def free_threads(memory: float = 0) -> int:
    """Return how many threads this one may share work among, if each needs `memory` bytes.

    Work that has been shared out already is not split again.
    """
    return 1 if getattr(_worker, "busy", False) else devices.thread_count(memory)


def in_threads(work: Callable[[Any], Any], items: Sequence, threads: int) -> list:
    """Return `work(item)` for each item, in order, using this thread and `threads` − 1 others.

    Compiled code releases Python's lock, so the threads run side by side.
    """
    threads = min(threads, len(items))
    if threads <= 1:
        return [work(item) for item in items]
    results = [None] * len(items)
    errors: dict[int, Exception] = {}
    remaining = iter(range(len(items)))
    stop = threading.Event()

    def take_items() -> None:
        while not stop.is_set() and (index := next(remaining, None)) is not None:
            try:
                results[index] = work(items[index])
            except Exception as error:
                errors[index] = error
                stop.set()

    futures = [_submit(take_items, pool_name="run") for _ in range(threads - 1)]
    was_busy = getattr(_worker, "busy", False)
    _worker.busy = True
    try:
        take_items()
        for future in futures:
            future.result()
    finally:
        _worker.busy = was_busy
        stop.set()
    if errors:
        # The first item's error is raised, whichever thread was quicker.
        raise errors[min(errors)]
    return results
