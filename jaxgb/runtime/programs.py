"""Compiled programs that equal work shares, and the host threads that run them side by side."""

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

# Programs that outlive the objects which use them. A study of initial data has about five, and one
# of a sea twenty, of 2 to 50 MB each.
KEPT_PROGRAMS = 64
_kept: dict[tuple, "_Build"] = {}
# A lock for each of those, so that two threads do not both trace it.
_locks: dict[tuple, Any] = {}
# Arrays of this many numbers are copied to the device once, and not at each call.
_LARGE_SIZE = 2**13

# XLA's options for a CPU, by what a program is for. Its older code generator takes a third less
# time, and its code is as quick except in long elementwise loops. Those gain from wide vectors.
# Unoptimised code compiles in a third of the time again, and runs two to five times slower.
Options = tuple[tuple[str, Any], ...]
HOT: Options = (("xla_cpu_prefer_vector_width", 512),)
WARM: Options = (*HOT, ("xla_cpu_use_fusion_emitters", False))
# For a program of hundreds of short loops: it compiles in half the time again, and runs as fast.
MILD: Options = (*WARM, ("xla_backend_optimization_level", 1))
COLD: Options = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))


class Fixed:
    """Arguments that many calls have in common, flattened once. Leaves but arrays are static.

    Args:
        reused: Whether the calls are so many that even small arrays should wait on the device.
    """

    def __init__(self, *arguments: Any, reused: bool = True):
        with untraced():
            leaves, tree = jax.tree.flatten(arguments)
            arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
            if reused or any(array.size > _LARGE_SIZE for array in arrays):
                arrays = jax.device_put(arrays)
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.arguments, self.arrays = arguments, arrays
        self.form = tree, static, _shapes(arrays)


def _shapes(arrays: Sequence[Any]) -> tuple:
    return tuple((array.shape, jax.dtypes.canonicalize_dtype(array.dtype)) for array in arrays)


class Program:
    """`function(*fixed, *arguments)`, compiled on first use for arguments like the `examples`.

    The arrays of `fixed` are arguments of the compiled code too, so all calls that differ only in
    those share it. It runs on values, under no transformation. An `owner` keeps the compiled code
    for as long as it lives.
    """

    def __init__(
        self,
        doing: str,
        function: Callable,
        fixed: Fixed | tuple,
        examples: tuple,
        options: Options = (),
        owner: dict | None = None,
    ):
        self._fixed = fixed if isinstance(fixed, Fixed) else Fixed(*fixed)
        leaves, tree = jax.tree.flatten(examples)
        self._doing, self._owner = doing, {} if owner is None else owner
        self._source = function, self._fixed.form, (tree, _shapes(leaves)), options
        # The code that is traced depends on these too.
        settings = devices.is_gpu(), real_dtype(), jax.config.jax_default_device  # pyright: ignore
        self._key = self._source, settings
        self._found: _Build | None = None

    @property
    def is_started(self) -> bool:
        """Whether it is compiled, or compiling."""
        return self._key in self._owner or self._key in _kept

    @property
    def _build(self) -> "_Build":
        """Traced in this thread, under its settings, and then compiled in the background."""
        if self._found is None:
            self._found = self._owner.get(self._key) or _kept_build(self._key, self._doing)
            self._owner[self._key] = self._found
        return self._found

    @property
    def _code(self) -> Any:
        code = self._build.code
        try:
            with contextlib.nullcontext() if code.done() else waiting(self._doing):
                return code.result()
        except Exception:
            # A failure, such as a lack of memory, must not outlast its cause.
            _kept.pop(self._key, None)
            self._owner.pop(self._key, None)
            self._found = None
            raise

    def ready(self) -> "Program":
        """Compiled by now, so that threads can call it."""
        assert self._code is not None
        return self

    @property
    def output(self) -> Any:
        """The shapes and types of the results. They are known before the code is compiled."""
        return self._build.structure.unflatten(self._build.shapes)

    @property
    def memory(self) -> float:
        """The compiler's count of the bytes that a call needs."""
        return getattr(self._code.memory_analysis(), "temp_size_in_bytes", 2**24)

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        return self.map([arguments])[0]

    def map(self, calls: Sequence[tuple], threads: int | None = None) -> list:
        """The results of several calls: side by side in threads, or queued on a GPU."""
        code = functools.partial(self._code, self._fixed.arrays)

        def run(arguments: tuple) -> list[np.ndarray]:
            return list(map(np.asarray, code(jax.tree.leaves(arguments))))

        if devices.is_gpu():
            results = jax.device_get([code(jax.tree.leaves(arguments)) for arguments in calls])
        else:
            results = in_threads(run, calls, threads or (free_threads() if calls[1:] else 1))
        return list(map(self._build.structure.unflatten, results))


class _Build(NamedTuple):
    structure: Any
    shapes: list[jax.ShapeDtypeStruct]
    code: Future


def _kept_build(key: tuple, doing: str) -> _Build:
    """The one that is kept, or else a new one. Either is then the last to be dropped."""
    with _locks.setdefault(key, threading.Lock()):
        if (build := _kept.pop(key, None)) is None:
            with waiting(doing):
                build = _start(*key[0])
        _kept[key] = build
    for oldest in list(_kept)[:-KEPT_PROGRAMS]:
        _kept.pop(oldest, None)
        _locks.pop(oldest, None)
    return build


def _start(function: Callable, fixed: tuple, given: tuple, options: Options) -> _Build:
    (fixed_tree, static, fixed_shapes), (tree, shapes), structures = fixed, given, []

    def call(arrays: list, arguments: list) -> list:
        rest = iter(arrays)
        leaves = [next(rest) if leaf is None else leaf for leaf in static]
        results = function(*fixed_tree.unflatten(leaves), *tree.unflatten(arguments))
        results, structure = jax.tree.flatten(results)
        structures.append(structure)
        return results

    call.__name__ = function.__name__
    with untraced(), full_precision():
        examples = ([jax.ShapeDtypeStruct(*a) for a in each] for each in (fixed_shapes, shapes))
        lowered = jax.jit(call).lower(*examples)
    output = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in lowered.out_info]
    options = options if jax.default_backend() == "cpu" else ()
    code = _submit(functools.partial(_compile, lowered, options), "compile")
    return _Build(structures[0], output, code)


def _compile(lowered: Any, options: Options) -> Any:
    # XLA's options come and go, and it refuses at once one that it does not know.
    for count in range(len(options), 0, -1):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options[:count]))
    return lowered.compile()


_worker = threading.local()


@functools.cache
def _pool(job: str, process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork keeps no threads."""
    return ThreadPoolExecutor(
        os.cpu_count(), f"jaxgb-{job}", lambda: setattr(_worker, "busy", True)
    )


def _submit(work: Callable[[], Any], job: str) -> Future:
    """Run `work` in another thread, in this one's context and precision."""
    enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    double = real_dtype() == np.float64

    errors: Any = np.geterr()

    def run() -> Any:
        with enable_x64(double), np.errstate(**errors):
            return work()

    return _pool(job, os.getpid()).submit(contextvars.copy_context().run, run)


def free_threads(memory: float = 0) -> int:
    """How many threads this one may hand work to. Work that was handed out is not split again."""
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

    futures = [_submit(take_items, "run") for _ in range(threads - 1)]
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
