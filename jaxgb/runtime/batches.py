"""Evaluating a function at many points, on every device, without losing finished work.

An `Evaluator` loads what its `Store` already has, and passes the other points to a `Runner` in
short rounds (`rounds.py`). It saves the values after each round. The function is either a plain
JAX function or a `Batched`, which can also repair a point where its evaluation failed.

A store must not mix the values of two functions. A `Batched` supplies an `Identity` for the store
to check. A plain function has none, so it is *recognised*: some stored values are computed again.
"""

import os
import zlib
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from . import devices, processes
from .batched import NOT_FINITE, TRACED_FUNCTION, Batched
from .checks import concrete, is_traced, real_dtype, warn
from .programs import free_threads
from .progress import progress_bar, showing
from .rounds import evaluate_in_rounds
from .runner import ChunkRunner, Runner, map_points
from .store import Identity, Store, StoreError, StorePath, agree
from .tracing import Traced, as_kernel

# This many stored values are computed again to recognise a plain function, however costly it is.
_MIN_RECOGNITION_POINTS = 4
# A cheap function is compared at up to this many, since two functions may differ at few points.
_MAX_RECOGNITION_POINTS = 4096
# Those further values hold at most this many numbers in all, to bound what is read from the file.
_MAX_RECOGNITION_NUMBERS = 2**20
# The further comparisons stop after this long, so that resuming a run stays quick.
_RECOGNITION_SECONDS = 1.0
# Stored values of an observable may differ from new ones by the loosest default `tol`,
OBSERVABLE_RTOL = 3e-3
# and within the tightest one, a plain function that calls an observable gives no warning.
_SILENT_OBSERVABLE_RTOL = 1e-6
# The size of a complex128, the largest type that an entry of a value can have.
_BYTES_PER_ENTRY = 16


class EvaluationError(ValueError):
    """Raised when a function has no finite value at some points.

    Attributes:
        points: All the points of the call, of shape (count, N).
        values: Their values, which are NaN or infinite at the points that failed.
    """

    def __init__(self, message: str, points: np.ndarray, values: np.ndarray):
        super().__init__(message)
        self.points = points
        self.values = values

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.points, self.values)


class Evaluator:
    """Evaluates `f` at many points: `Evaluator(f)(points)` has the shape (count, *shape of f).

    Under `jax.distributed`, every process makes the same calls and gets all the values.

    Args:
        f: A JAX function of one vector y, or a `Batched`.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a bar. By default, long work does on a terminal or in a notebook.
    """

    def __init__(
        self,
        f: Callable[..., Any] | Batched,
        store: StorePath = None,
        progress: bool | None = None,
    ):
        if not (callable(f) or isinstance(f, Batched)):
            raise TypeError(f"`f` must be a function of the vector y, but it is {f!r}.")
        if store is not None and not isinstance(store, str | os.PathLike):
            raise TypeError(f"`store` must be the path of a file, but it is {store!r}.")
        self._f = f
        self._path = store
        self._progress = progress
        # A plain function is traced once for each number of inputs and each precision.
        self._kernels: dict[tuple[int, np.dtype], Traced] = {}
        # Only process 0 opens the store. The layout is the width and precision it was opened for.
        self._store: Store | None = None
        self._store_layout: tuple[int, np.dtype] | None = None
        # A plain function is known only by its values, so an empty store proves nothing yet.
        self._is_recognised = isinstance(f, Batched)

    def __call__(self, points: Float[ArrayLike, "count N"]) -> Inexact[np.ndarray, "count ..."]:
        """Return the values. If any is not finite, finish all and raise `EvaluationError`."""
        points = _as_points(points)
        if self.is_traced(points.shape[1]):
            raise TypeError(TRACED_FUNCTION)
        with showing(self._progress):
            return self._evaluate(points)

    def with_derivatives(self, points: Float[np.ndarray, "count N"]) -> Inexact[Any, "count ..."]:
        """Return the values as a call does, but as a tracer if `f` closes over a traced value."""
        points = _as_points(points)
        values = self._traced_values(points)
        if values is None:
            return self(points)
        if self._path is not None:
            raise TypeError(
                "A store holds no derivatives. Leave `store` out under `grad` or `jit`."
            )
        concrete_values = concrete(values)
        if concrete_values is not None:
            self._require_finite(points, concrete_values, causes={})
        return values

    def is_traced(self, width: int) -> bool:
        """Return whether `f`, as a function of `width` inputs, closes over a traced value."""
        if isinstance(self._f, Batched):
            return self._f._is_traced
        return is_traced(self._kernel(width).constants)

    def _traced_values(self, points: np.ndarray) -> Array | None:
        """Return the values as a tracer, or None if `f` closes over no traced value."""
        width = points.shape[1]
        if not self.is_traced(width):
            return None
        if isinstance(self._f, Batched):
            return self._f._traced_values(points, self._progress)
        return map_points(self._kernel(width), points)

    def _kernel(self, width: int) -> Traced:
        key = (width, real_dtype())
        if key not in self._kernels:
            self._kernels[key] = as_kernel(cast(Callable, self._f), width)
        return self._kernels[key]

    def _evaluate(self, points: Float[np.ndarray, "count N"]) -> Inexact[np.ndarray, "count ..."]:
        runner = self._runner(points)
        values = np.full((len(points), *runner.output.shape), np.nan, runner.output.dtype)
        missing = np.arange(len(points))
        if self._path is not None:
            is_stored, stored_values = self._load(runner, points)
            values[is_stored] = stored_values
            missing = missing[~is_stored]
            # Fewer points may call for smaller chunks.
            runner = self._runner(points[missing])

        # The reason for each failure, by the index of its point.
        causes: dict[int, str] = {}
        num_stored = len(points) - len(missing)
        bar = progress_bar(self._progress, total=len(points), initial=num_stored, unit="point")
        with bar:
            for result in evaluate_in_rounds(runner, points[missing]):
                rows = missing[result.rows]
                succeeded = result.status == 0
                failed_rows = rows[~succeeded]
                values[rows[succeeded]] = result.values[succeeded]
                self._save(runner, points[rows], values[rows])
                bar.update(len(rows) - len(failed_rows))
                for row in failed_rows:
                    # The status of a plain function is always 0.
                    assert isinstance(self._f, Batched)
                    try:
                        values[row] = self._f._repair(points[row])
                    except (ValueError, MemoryError) as error:
                        causes[row] = str(error)
                    self._save(runner, points[row, None], values[row, None])
                    bar.update()

        if isinstance(self._f, Batched):
            bad_rows = np.flatnonzero(~self._is_finite(values))
            # The error gives the cause of the first failure only.
            if len(bad_rows):
                causes.setdefault(bad_rows[0], self._f._explain(values[bad_rows[0]]))
        self._require_finite(points, values, causes)
        return values

    def _runner(self, points: Float[np.ndarray, "count N"]) -> Runner:
        """Return a runner whose chunks suit this number of points."""
        width = points.shape[1]
        points_per_device = len(points) / jax.device_count()
        if isinstance(self._f, Batched):
            return self._f._runner(width, points_per_device)
        kernel = self._kernel(width)
        single = ChunkRunner(kernel, width, chunk=1)
        # A callback to the host gains nothing from a chunk, and would be repeated for the chunk's
        # padding. Nor need it be safe in threads.
        if kernel.program.calls_back:
            return single
        memory = single.program.memory + _BYTES_PER_ENTRY * single.output.size
        chunk = devices.chunk_size(memory, points_per_device)
        return ChunkRunner(kernel, width, chunk=chunk, threads=free_threads(memory))

    def _load(self, runner: Runner, points: np.ndarray) -> list[np.ndarray]:
        """Return a mask of the points that the store has, and the values of those points."""
        width = points.shape[1]
        layout = (width, real_dtype())

        def open_and_load() -> tuple[np.ndarray, np.ndarray]:
            if self._store is None or self._store_layout != layout:
                self._store = self._open_store(runner, width)
                self._store_layout = layout
            return self._store.load(points)

        mask_and_values = processes.on_leader(open_and_load, StoreError)
        if not self._is_recognised:
            self._recognise(runner)
        if isinstance(self._f, Batched):
            has_first_version = self._on_store(lambda store: [store.has_first_version])[0]
            if has_first_version:
                self._f._opened(str(self._path), self._oldest)
        return mask_and_values

    def _open_store(self, runner: Runner, width: int) -> Store:
        assert self._path is not None
        if isinstance(self._f, Batched):
            identity = self._f._identity()
            first_version = self._f._first_identity
        else:
            identity = Identity({"function": "a plain JAX function"}, {})
            first_version = None
        output = np.empty(runner.output.shape, runner.output.dtype)
        return Store(self._path, identity, width=width, output=output, first_version=first_version)

    def _oldest(self, count: int) -> list[np.ndarray]:
        return self._on_store(lambda store: store.sample(count, oldest=True))

    def _on_store(self, work: Callable[[Store], Any]) -> list[np.ndarray]:
        """Run `work(store)` on process 0, and return its arrays on every process."""
        return processes.on_leader(lambda: work(self._store) if self._store else (), StoreError)

    def _recognition_count(self, runner: Runner) -> int:
        """Return the maximum number of stored values that `_recognise` computes again."""
        if any(kernel.program.calls_back for kernel in self._kernels.values()):
            # Code on the host is assumed to be costly.
            return _MIN_RECOGNITION_POINTS
        affordable = _MAX_RECOGNITION_NUMBERS // max(runner.output.size, 1)
        return max(_MIN_RECOGNITION_POINTS, min(_MAX_RECOGNITION_POINTS, affordable))

    def _recognise(self, runner: Runner) -> None:
        """Check that a plain function still gives the stored values, or raise `StoreError`."""
        max_count = self._recognition_count(runner)
        points, stored_values = self._on_store(lambda store: store.sample(max_count))
        # Any points for which there is no time keep their stored values, and so agree.
        recomputed = stored_values.copy()
        elapsed = 0.0
        for result in evaluate_in_rounds(self._runner(points), points):
            recomputed[result.rows] = result.values
            # The first round compiles, so its time says nothing of the function's cost.
            if result.rows.start > 0:
                elapsed += result.seconds
            if result.rows.stop >= _MIN_RECOGNITION_POINTS and elapsed > _RECOGNITION_SECONDS:
                break

        def compare(store: Store) -> tuple[()]:
            if not agree(stored_values, recomputed):
                self._check_within_discretisation(store, stored_values, recomputed)
            return ()

        self._on_store(compare)
        self._is_recognised = len(points) > 0

    def _check_within_discretisation(
        self, store: Store, stored_values: np.ndarray, recomputed: np.ndarray
    ) -> None:
        """Refuse values that differ by more than rounding, unless an observable explains that.

        An observable is exact only to its `tol`. Within that, its values differ from one release
        to the next, and between machines, since its sums may be in float32.
        """
        scale = max(abs(stored_values).max(), np.finfo(np.float32).tiny)
        difference = abs(recomputed - stored_values).max() / scale
        calls_observable = any(kernel.program.calls_observable for kernel in self._kernels.values())
        if not (calls_observable and difference <= OBSERVABLE_RTOL):
            raise store.mismatch("the function now gives other values at the stored points")
        if difference > _SILENT_OBSERVABLE_RTOL:
            warn(
                f"The values in the store {store.path} differ from today's by up to "
                f"{100 * difference:.2g}%. That may come from another release of jaxgb, or from a "
                "small change to your function. They are returned as stored, beside new ones. "
                "Give another path to compute all afresh."
            )

    def _save(self, runner: Runner, points: np.ndarray, values: np.ndarray) -> None:
        """Add the finite values to the store, if there is one."""
        if self._path is None:
            return
        is_finite = self._is_finite(values)
        if not is_finite.any():
            return

        def save(store: Store) -> list[bool]:
            if_empty = not self._is_recognised
            return [store.save(points[is_finite], values[is_finite], if_empty=if_empty)]

        # Another run may have written to the store since it was found empty. The store then
        # declines, and that run's values must be recognised first.
        while not self._on_store(save)[0]:
            self._recognise(runner)
        self._is_recognised = True

    def _require_finite(
        self, points: np.ndarray, values: np.ndarray, causes: dict[int, str]
    ) -> None:
        bad_rows = np.flatnonzero(~self._is_finite(values))
        if len(bad_rows):
            first = bad_rows[0]
            cause = causes.get(first, NOT_FINITE)
            raise EvaluationError(
                f"The evaluation failed at {len(bad_rows)} of {len(points)} points, first at point "
                f"{first}, y = {points[first].tolist()}. {cause} The other values are in this "
                "error's `.values`.",
                points,
                values,
            )

    def _is_finite(self, values: Inexact[np.ndarray, "count ..."]) -> Bool[np.ndarray, " count"]:
        """Return whether each point's value is finite in every entry that is not padding."""
        is_padding = self._f._is_padding if isinstance(self._f, Batched) else False
        value_axes = tuple(range(1, values.ndim))
        return np.asarray((np.isfinite(values) | is_padding).all(value_axes))


def _as_points(points: Any) -> Float[np.ndarray, "count N"]:
    """Return the points in float64, after checking that every process has the same ones."""
    if isinstance(points, Tracer):
        raise TypeError("A batch of points cannot be traced. Inside JAX code, use `jax.vmap`.")
    points = np.asarray(points)
    if points.ndim != 2 or points.dtype.kind not in "iuf":
        raise ValueError(
            "The points must be real, with the shape (count, inputs), but they have the shape "
            f"{points.shape} and the type {points.dtype}."
        )
    points = np.ascontiguousarray(points, np.float64)
    if jax.process_count() > 1:
        checksums = processes.gather(zlib.crc32(repr(points.shape).encode() + points.tobytes()))
        if any(checksum != checksums[0] for checksum in checksums):
            raise ValueError(
                "The processes ask for different points. Each must make the same call, with the "
                "same random key: the work is shared out for you."
            )
    return points
