"""One plan as a JAX function of y, by the quickest route that supports each call.

A *plan* is a function of y with every array size fixed. Most plans are made of *stages*, which the
host can compile and run one by one (see `runtime.engines`).

| y is | Route |
|---|---|
| a value, or under an eager derivative in a few inputs | its stages, which other plans share |
| traced by `jit` or `vmap`, or the plan has no stages | the whole plan, in one program |

`Evaluation` chooses the route, and `Kernel` is the whole plan. An *engine* runs the stages, and a
*jet* is an array together with its derivatives in y (see `runtime.jets`).
"""

import collections
import functools
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..pipeline.plan import Plan, Result
from ..runtime import devices, jets
from ..runtime.checks import concrete, full_precision, nan_on_failure, real_dtype
from ..runtime.engines import HostEngine, Stage
from ..runtime.jaxprs import mark_observable, untraced
from ..runtime.programs import Fixed, free_threads
from ..runtime.progress import waiting
from ..runtime.runner import ChunkRunner, PointRunner, Runner

# Up to this many inputs, forward mode gives a gradient as fast as reverse mode, and compiles in a
# third of the time.
_MAX_FORWARD_INPUTS = 6
# Stages are compiled for gradients and Hessians. Higher derivatives take the whole plan.
_MAX_STAGED_ORDER = 2
# Hessians run on unoptimised code for this many seconds, about as long as optimising it would take.
_UNOPTIMISED_SECONDS = 10
# This many cheap points repay the compilation of a program that takes several at once.
_MIN_LONG_BATCH = 4096


class Kernel(eqx.Module):
    """A plan whose value has its final shape, and is NaN if it failed."""

    plan: Plan
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, y: Float[Array, " N"]) -> Result:
        # JAX traces the derivative rules of a user's function apart from the function itself.
        with full_precision():
            value, failure = self.plan(y)
        return mark_observable(nan_on_failure(value, failure).reshape(self.shape)), failure


@eqx.filter_jit
def _traced(kernel: Kernel, order: int, y: Array) -> tuple:
    """Return the value with `order` derivatives, and the failure flags, from one program."""
    jet = jets.seed(y, order)
    value, failure = jets.with_jets(kernel)(jet)
    return jets.as_nested_pairs(value, jet), failure


_copy_to_device = jax.jit(jnp.copy)


def _to_device(values: Any) -> Any:
    """Return NumPy results as JAX arrays."""
    # `device_put` takes a fifth of a small Q's time, and a compiled copy far less. But that would
    # compile for each new shape, so it is kept for scalars.
    if isinstance(values, np.generic | np.ndarray) and values.ndim == 0:
        return _copy_to_device(values)
    return jax.device_put(values)


def _whole(plan: Plan, y: Array) -> Result:
    return plan(y)


@jax.jit
def _along(direction: Float[Array, " N"], slopes: Array) -> Array:
    """Return the derivative along `direction`, from `slopes` with the inputs on the first axis."""
    return jnp.tensordot(direction.astype(slopes.dtype), slopes, axes=1, precision="highest")


class Evaluation:
    """A plan with its compiled code. A call returns the value at y and the `Failure` flags.

    Args:
        plan: The plan.
        shape: The shape of its value.
        num_inputs: The length of y.
        is_concrete: Whether the plan holds no tracer. It holds one if, say, the speed closes over
            one, and then it cannot run on the host.
    """

    def __init__(self, plan: Plan, shape: tuple[int, ...], *, num_inputs: int, is_concrete: bool):
        self.plan = plan
        self.kernel = Kernel(plan, shape)
        self._num_inputs = num_inputs
        self._is_concrete = is_concrete
        self._is_staged = is_concrete and plan.has_stages
        self._memory = plan.cost.memory
        # A `HostEngine`'s cache for each order of derivative, and for whether it is unoptimised.
        self._kept: dict[tuple[int, bool], dict] = collections.defaultdict(dict)
        self._points_per_call = plan.points_per_call if self._is_staged else 0
        self._hessian_seconds = 0.0
        # The y, the value and the Jacobian of the last call to `linearise`.
        self._linearised: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __call__(self, y: Float[Array, " N"]) -> Result:
        is_eager_derivative = isinstance(y, jax.core.Tracer) and concrete(y) is not None
        if is_eager_derivative and self._is_staged and 0 < self._num_inputs <= _MAX_FORWARD_INPUTS:
            return self._derivatives_with_rule(y, order=0)
        return self._derivatives(y, order=0)

    def linearise(self, y: Float[np.ndarray, " N"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat value and its Jacobian, for a plan that `has_jacobian`.

        Both are NaN if the plan failed.
        """
        # A fit asks again for the point where its last stage ended.
        if self._linearised is None or (self._linearised[0] != y).any():
            work = functools.partial(self.plan.linearise, y.astype(real_dtype()))
            engine = HostEngine(work, self._kept[1, False], memory=self._memory)
            value, jacobian, failure = engine.result()
            factor = np.nan if failure else 1
            value = np.asarray(value, float) * factor
            jacobian = np.asarray(jacobian, float) * factor
            self._linearised = (y.copy(), value, jacobian)
        return self._linearised[1:]

    def runner(self, count: float) -> Runner:
        """Return the runner for a batch of about `count` points on each device."""
        memory = self._memory
        chunk = devices.chunk_size(memory, count)
        is_single_cpu = not devices.is_gpu() and jax.local_device_count() == 1
        can_run_on_host = self._is_concrete and is_single_cpu
        is_long_and_cheap = chunk > 1 and count >= _MIN_LONG_BATCH
        if not can_run_on_host or is_long_and_cheap:
            return ChunkRunner(self.kernel, self._num_inputs, chunk, threads=free_threads(memory))
        group_size = max(self._points_per_call, 1)
        return PointRunner(self._at_points, self._output, memory, group_size)

    @functools.cached_property
    def _output(self) -> jax.ShapeDtypeStruct:
        """The shape and type of one value. Finding them starts to compile the stages."""
        y = np.zeros(self._num_inputs, real_dtype())
        engine = self._points_engine(y[None]) if self._points_per_call else self._engine(y, order=0)
        value, _ = engine.rehearse()
        return jax.ShapeDtypeStruct(self.kernel.shape, value.dtype)

    def _points_engine(self, ys: Float[np.ndarray, "count N"]) -> HostEngine:
        """Return an engine for several values of y at once, if the plan has `points_per_call`."""
        work = functools.partial(self.plan.evaluate_points, ys)
        return HostEngine(work, self._kept[0, False], memory=self._memory)

    def _at_points(self, ys: Float[np.ndarray, "count N"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at a `PointRunner`'s group of points, and their failures."""
        if not self._points_per_call:
            value, failure = self._on_host(ys[0], order=0)
            return np.asarray(value)[None], np.array([failure], np.int32)
        values, failures = self._points_engine(ys).result()
        if failures.any():
            values = values.copy()
            values[failures != 0] *= np.nan
        return values.reshape(len(ys), *self.kernel.shape), failures

    def _engine(self, y: Any, order: int) -> HostEngine:
        """Return an engine that evaluates the plan at y, which is a jet of this `order`."""
        unoptimised = order == _MAX_STAGED_ORDER and self._hessian_seconds < _UNOPTIMISED_SECONDS
        evaluate = self.plan.evaluate if self._is_staged else self._in_one_stage
        work = functools.partial(evaluate, y)
        # Each order replaces every array by a value and a slope in each input.
        memory = self._memory * (1 + self._num_inputs) ** order
        cache = self._kept[order, unoptimised]
        return HostEngine(work, cache, memory=memory, unoptimised=unoptimised)

    def _in_one_stage(self, y: Any, engine: HostEngine) -> Result:
        """Evaluate a plan that has no stages, as if the whole of it were one."""
        fixed = engine.once("plan", lambda: Fixed(self.plan))
        whole = Stage(_whole, "Compiling", self.plan.options)
        return engine.run_all(whole, fixed, [(y,)], name="whole")[0]

    def _on_host(self, y: Float[np.ndarray, " N"], order: int) -> tuple:
        """Return what `_derivatives` does, in NumPy arrays, for a known y."""
        if order == 0 and self._points_per_call:
            values, failures = self._at_points(y[None])
            return values[0], failures[0]
        jet = jets.seed(y, order)
        engine = self._engine(jet, order)
        value, failure = engine.result()
        if order == _MAX_STAGED_ORDER:
            self._hessian_seconds += engine.running_seconds

        value = jax.tree.map(lambda part: part.reshape(self.kernel.shape), value)
        values = jets.as_nested_pairs(value, jet)
        if failure:
            values = jax.tree.map(lambda part: part * np.nan, values)
        return values, failure

    def _derivatives(self, y: Float[Array, " N"], order: int) -> tuple:
        """Return the value with `order` derivatives, as `jets.as_nested_pairs`, and the flags."""
        if isinstance(y, jax.core.Tracer) and concrete(y) is None:
            # Under `jit` or `vmap`, the plan becomes part of the caller's program.
            return _traced(self.kernel, order, y)
        with waiting("Evaluating"):
            if isinstance(y, jax.core.Tracer) or not self._is_concrete:
                return jax.block_until_ready(_traced(self.kernel, order, y))
            values, failure = self._on_host(np.asarray(y), order)
            with untraced():
                return _to_device(values), failure

    def _derivatives_with_rule(self, y: Float[Array, " N"], order: int) -> tuple:
        """Return what `_derivatives` does, with a derivative rule that stays on the host.

        The rule computes the whole of the next order, and multiplies it by the tangent of y.
        """
        function = jax.custom_jvp(lambda y: self._derivatives(y, order))

        @function.defjvp
        def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
            if order == _MAX_STAGED_ORDER:
                return jax.jvp(functools.partial(_traced, self.kernel, order), primals, tangents)
            (y,) = primals
            (direction,) = tangents
            (values, slopes), failure = self._derivatives_with_rule(y, order + 1)
            values_tangent = jax.tree.map(lambda slope: _along(direction, slope), slopes)
            failure_tangent = np.zeros((), jax.dtypes.float0)
            return (values, failure), (values_tangent, failure_tangent)

        return function(y)
