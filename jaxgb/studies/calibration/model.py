"""The fitted function Q(y) and its derivatives, as one compiled program that all starts share.

A search never calls Q. It is a generator, a `Task`, that yields a `Request` and is sent the
`Reply`. `Model.run_tasks` advances the searches from all starts together, and so can evaluate
their requests in one batch.
"""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...numerics.loops import map_in_batches
from ...observables.observable import Observable
from ...runtime import devices
from ...runtime.batches import TRACED_FUNCTION
from ...runtime.checks import is_traced, nan_on_failure, real_dtype
from ...runtime.memory import require_memory
from ...runtime.runner import ChunkRunner, Kernel
from ...runtime.tracing import as_kernel

T = TypeVar("T")

# The number of forward derivatives taken at once. More would outgrow the cache and gain nothing.
_TANGENT_BATCH_SIZE = 8
# With up to this many free inputs, forward mode gives the Jacobian for about a gradient's price.
_MAX_CHEAP_FORWARD_INPUTS = 4
# Q is NaN outside the range of its plan, the program whose array sizes were fixed for that range.
# A new plan compiles again, so this many failures are first left to the search, which shortens a
# step that merely overshoots.
_FAILURES_BEFORE_REPLANNING = 3
# A fit keeps about this many copies of its Jacobian and of its Hessian.
_MATRIX_COPIES = 7
_BYTES_PER_FLOAT64 = 8.0


class Request(NamedTuple):
    """A request for Q(y) and for Jᵀ(weight·Q + offset), where J is the Jacobian of Q.

    With this form, one reverse-mode program gives either the gradient of the misfit or a row of J.
    """

    y: Float[np.ndarray, " N"]
    weight: Float[np.ndarray, " M"]
    offset: Float[np.ndarray, " M"]


class Reply(NamedTuple):
    """The answer to a `Request`.

    Attributes:
        values: Q(y), flattened.
        derivative: The product that was requested, or in forward mode the whole Jacobian.
    """

    values: Float[np.ndarray, " M"]
    derivative: Float[np.ndarray, "*M free"]


# A computation that yields its evaluations of Q to the caller, and finally returns a T.
Task = Generator[Request, Reply, T]


def flat_values(kernel: Kernel, y: Float[Array, " N"]) -> Float[Array, " M"]:
    """Return Q(y) as a vector, which is NaN if the kernel reports a failure."""
    values, failure = kernel(y)
    return nan_on_failure(values, failure).ravel()


class _DerivativeKernel(eqx.Module):
    """A kernel from a `Request` to its `Reply`, each packed into one vector."""

    kernel: Kernel
    free: Int[np.ndarray, " free"]
    is_forward_mode: bool
    num_inputs: int

    def __call__(self, request: Array) -> tuple[Array, Array]:
        f = functools.partial(flat_values, self.kernel)
        y = request[: self.num_inputs]
        if self.is_forward_mode:
            tangents = jax.nn.one_hot(self.free, len(y), dtype=y.dtype)
            repeated_values, columns = map_in_batches(
                lambda tangent: jax.jvp(f, (y,), (tangent,)), tangents, _TANGENT_BATCH_SIZE
            )
            values = repeated_values[0]
            derivative = columns.T
        else:
            values, pullback = jax.vjp(f, y)
            weight, offset = request[len(y) :].reshape(2, -1)
            (gradient,) = pullback(weight * values + offset)
            derivative = gradient[self.free]
        reply = jnp.append(values, derivative)
        # A failure of Q already shows as NaN in the reply.
        no_failure = jnp.zeros((), jnp.int32)
        return reply, no_failure


class Model:
    """The function Q, differentiated in the free entries of y.

    Attributes:
        kernel: Q as a JAX function that returns its value and its failure flags.
        shape: The shape of Q's value.
        is_forward_mode: Whether each reply contains the whole Jacobian.
        has_cheap_jacobian: Whether Q's plan gives the Jacobian itself, for any number of inputs.
        evaluations: The number of requests so far.
        failure_reason: The message of the last error that left Q without a value, if there was one.
    """

    def __init__(
        self,
        Q: Callable[..., Any],
        *,
        num_inputs: int,
        free: Int[np.ndarray, " free"],
        num_starts: int,
    ):
        """Prepare Q for `num_starts` searches. `free` has the indices of the fitted inputs."""
        self._Q = Q
        self._free = free.astype(np.int32)
        self._num_starts = num_starts
        self._starts_per_device = -(-num_starts // jax.local_device_count())  # Rounded up.
        self._num_failures = 0
        self.evaluations = 0
        self.failure_reason = ""

        if isinstance(Q, Observable):
            self.kernel = Q._evaluation().kernel
            if Q._is_traced:
                raise TypeError(TRACED_FUNCTION)
            self.shape = Q._shape
            bytes_per_request = _TANGENT_BATCH_SIZE * Q._memory()
            self.has_cheap_jacobian = Q._evaluation().plan.has_jacobian
        else:
            self.kernel = as_kernel(Q, num_inputs)
            if is_traced(self.kernel):
                raise TypeError(TRACED_FUNCTION)
            self.shape = _real_output_shape(self.kernel, num_inputs)
            bytes_per_request = 0.0
            self.has_cheap_jacobian = False

        num_outputs = int(np.prod(self.shape))
        if self.has_cheap_jacobian:
            # The Jacobian is (outputs, inputs), and the Hessian is (inputs, inputs).
            matrix_entries = (num_outputs + num_inputs) * num_inputs
            require_memory(
                _BYTES_PER_FLOAT64 * _MATRIX_COPIES * num_starts * matrix_entries,
                f"A fit of {num_inputs:,} inputs to {num_outputs:,} measurements",
                "Use fewer of either.",
                host=True,
            )
            self.is_forward_mode = True
        else:
            self._make_runner(num_inputs, num_outputs, bytes_per_request)

    def _make_runner(self, num_inputs: int, num_outputs: int, bytes_per_request: float) -> None:
        """Choose forward or reverse mode, and trace the program that answers requests."""
        chunk_size = min(self._starts_per_device, devices.chunk_size(bytes_per_request))
        request_length = num_inputs + 2 * num_outputs

        def runner(is_forward_mode: bool) -> ChunkRunner:
            kernel = _DerivativeKernel(self.kernel, self._free, is_forward_mode, num_inputs)
            return ChunkRunner(kernel, request_length, chunk_size)

        self.is_forward_mode = len(self._free) <= max(_MAX_CHEAP_FORWARD_INPUTS, num_outputs)
        try:
            self._runner = runner(self.is_forward_mode)
        except (TypeError, ValueError):
            # A `custom_vjp` has only reverse mode, and a `while_loop` only forward mode.
            self.is_forward_mode = not self.is_forward_mode
            self._runner = runner(self.is_forward_mode)

    def values_at(
        self, points: Float[np.ndarray, "count N"], on_progress: Callable[[int], Any]
    ) -> Float[np.ndarray, "count M"]:
        """Return Q alone at each point, flattened. Where it fails it is NaN, with no new plan."""
        count, num_inputs = points.shape
        if isinstance(self._Q, Observable):
            runner = self._Q._runner(num_inputs, count / jax.local_device_count())
        else:
            runner = ChunkRunner(self.kernel, num_inputs, self._starts_per_device)
        blocks = []
        for block in np.split(points, range(runner.step, count, runner.step)):
            values, statuses = runner(block)
            blocks.append(np.where(statuses[:, None] == 0, values.reshape(len(block), -1), np.nan))
            on_progress(len(block))
        return np.concatenate(blocks, dtype=np.float64)

    def run_tasks(self, tasks: Sequence[Task[T]], on_progress: Callable[[int], Any]) -> list[T]:
        """Run the tasks side by side, and return their results in the same order.

        Args:
            tasks: Generators that have not started.
            on_progress: Called after each batch, with the number of requests in it.
        """
        # These are the unfinished tasks, by index. Sending None starts a generator.
        replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        results = {}
        while replies:
            requests = {}
            for index, reply in replies.items():
                try:
                    requests[index] = tasks[index].send(reply)
                except StopIteration as stop:
                    results[index] = stop.value
            answers = self._answer(list(requests.values())) if requests else []
            replies = dict(zip(requests, answers, strict=True))
            on_progress(len(requests))
        return [results[index] for index in range(len(tasks))]

    def _answer(self, requests: list[Request]) -> list[Reply]:
        self.evaluations += len(requests)
        if self.has_cheap_jacobian:
            return [self._retry_if_nan(request, self._linearise(request)) for request in requests]
        packed_requests = np.array([np.concatenate(request) for request in requests])
        packed_replies = self._runner(packed_requests)[0].astype(np.float64)
        num_outputs = len(requests[0].weight)
        values, derivatives = np.split(packed_replies, [num_outputs], axis=1)
        if self.is_forward_mode:
            derivatives = derivatives.reshape(*values.shape, -1)
        return [
            self._retry_if_nan(request, Reply(value, derivative))
            for request, value, derivative in zip(requests, values, derivatives, strict=True)
        ]

    def _linearise(self, request: Request) -> Reply:
        """Answer a request with the Jacobian that Q's plan gives."""
        values, jacobian = cast(Observable, self._Q)._linearise(request.y)
        if len(self._free) != len(request.y):
            jacobian = jacobian[:, self._free]
        return Reply(values, jacobian)

    def _retry_if_nan(self, request: Request, reply: Reply) -> Reply:
        """Replace a reply that is all NaN by a direct call of Q, if that does better.

        Compiled code can only give NaN where its plan fails. A direct call plans again, or raises
        an error that says what is wrong.
        """
        if not np.isnan(reply.values).all():
            return reply
        self._num_failures += 1
        # A start has no step that the search could shorten.
        is_past_starts = self.evaluations > self._num_starts
        if is_past_starts and self._num_failures <= _FAILURES_BEFORE_REPLANNING:
            return reply

        def call_directly(y: Array) -> Array:
            return jnp.asarray(self._Q(y), float).ravel()

        y, weight, offset = (jnp.asarray(part, real_dtype()) for part in request)
        try:
            values = call_directly(y)
            if jnp.isnan(values).all():
                return reply
            if self.has_cheap_jacobian:
                return self._linearise(request)
            if self.is_forward_mode:
                derivative = jax.jacfwd(call_directly)(y)[:, self._free]
            else:
                _, pullback = jax.vjp(call_directly, y)
                (gradient,) = pullback(weight * values + offset)
                derivative = gradient[self._free]
        except (ValueError, MemoryError) as error:
            self.failure_reason = str(error)
            return reply
        return Reply(np.asarray(values, np.float64), np.asarray(derivative, np.float64))


def _real_output_shape(kernel: Kernel, num_inputs: int) -> tuple[int, ...]:
    output = jax.eval_shape(lambda y: kernel(y)[0], np.zeros(num_inputs, real_dtype()))
    if output.dtype.kind == "c":
        raise TypeError("`Q` must be real. Stack its real and imaginary parts.")
    return output.shape
