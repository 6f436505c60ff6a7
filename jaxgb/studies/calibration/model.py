"""The fitted function and its derivatives, as one compiled program that serves every start."""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...numerics.loops import map_in_batches
from ...observables.observable import Observable
from ...runtime import devices
from ...runtime.batches import TRACED_FUNCTION
from ...runtime.checks import is_traced, nan_on_failure, real_dtype
from ...runtime.memory import require_memory
from ...runtime.runner import ChunkRunner, Kernel
from ...runtime.tracing import as_kernel

T = TypeVar("T")

# Forward derivatives at once. More would outgrow the cache and gain nothing.
_TANGENTS = 8
# A new plan compiles again, so a step that merely overshoots the old one is shortened instead.
_FAILURES_BEFORE_PLANNING = 3
# A fit holds about so many copies of its Jacobian and of its Hessian.
_JACOBIANS = 7


class Request(NamedTuple):
    """Q at y, and Jᵀ(weight·Q + offset): so one program gives a gradient or a row of J."""

    y: Float[np.ndarray, " N"]
    weight: Float[np.ndarray, " M"]
    offset: Float[np.ndarray, " M"]


class Reply(NamedTuple):
    """`derivative` is the product that was asked for, or in forward mode the whole Jacobian."""

    values: Float[np.ndarray, " M"]
    derivative: Float[np.ndarray, "*M free"]


# Work that hands its evaluations out, so that those of several starts can be done together.
Task = Generator[Request, Reply, T]


def flat_values(kernel: Kernel, y: Float[Array, " N"]) -> Float[Array, " M"]:
    return nan_on_failure(*kernel(y)).ravel()


class _Derivative(eqx.Module):
    """A kernel from a `Request` to its `Reply`, each as one vector."""

    kernel: Kernel
    free: np.ndarray
    forward: bool
    width: int

    def __call__(self, request: Array) -> tuple[Array, Array]:
        f, y = functools.partial(flat_values, self.kernel), request[: self.width]
        if self.forward:
            units = jax.nn.one_hot(self.free, len(y), dtype=y.dtype)
            values, columns = map_in_batches(lambda v: jax.jvp(f, (y,), (v,)), units, _TANGENTS)
            values, derivative = values[0], columns.T
        else:
            (values, pull), (weight, offset) = jax.vjp(f, y), request[len(y) :].reshape(2, -1)
            derivative = pull(weight * values + offset)[0][self.free]
        return jnp.append(values, derivative), jnp.zeros((), jnp.int32)


class Model:
    """`Q`, differentiated in the `free` entries of y.

    Attributes:
        forward: Whether each reply holds the Jacobian. Few inputs get it for a gradient's price.
        has_cheap_jacobian: Whether Q's plan gives that itself, for any number of inputs.
        cause: Why Q last had no value, if it said.
    """

    def __init__(self, Q: Callable[..., Any], width: int, free: np.ndarray, starts: int):
        self._Q, self._free = Q, free.astype(np.int32)
        self.kernel = Q._evaluation().kernel if isinstance(Q, Observable) else as_kernel(Q, width)
        if Q._is_traced if isinstance(Q, Observable) else is_traced(self.kernel):
            raise TypeError(TRACED_FUNCTION)
        if isinstance(Q, Observable):
            self.shape, memory = Q._shape, _TANGENTS * Q._memory()
        else:
            output = jax.eval_shape(lambda y: self.kernel(y)[0], np.zeros(width, real_dtype()))
            if output.dtype.kind == "c":
                raise TypeError("`Q` must be real. Stack its real and imaginary parts.")
            self.shape, memory = output.shape, 0.0
        size, self._starts = int(np.prod(self.shape)), starts
        self.evaluations, self._failures, self.cause = 0, 0, ""
        self.has_cheap_jacobian = isinstance(Q, Observable) and Q._evaluation().plan.has_jacobian
        if self.has_cheap_jacobian:
            require_memory(
                8.0 * _JACOBIANS * starts * (size + width) * width,
                f"A fit of {width:,} inputs to {size:,} measurements",
                "Use fewer of either.",
                host=True,
            )
            self.forward = True
            return
        chunk = min(-(-starts // jax.local_device_count()), devices.chunk_size(memory))

        def runner(forward: bool) -> tuple[bool, ChunkRunner]:
            kernel = _Derivative(self.kernel, self._free, forward, width)
            return forward, ChunkRunner(kernel, width + 2 * size, chunk)

        try:
            self.forward, self._run = runner(len(free) <= max(4, size))
        except (TypeError, ValueError):
            # A `custom_vjp` has only reverse mode, and a `while_loop` only forward mode.
            self.forward, self._run = runner(len(free) > max(4, size))

    def serve(self, tasks: Sequence[Task[T]], tick: Callable[[int], Any]) -> list[T]:
        """Run the tasks side by side, evaluating their requests in batches."""
        replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        results = {}
        while replies:
            requests = {}
            for k, reply in replies.items():
                try:
                    requests[k] = tasks[k].send(reply)
                except StopIteration as stop:
                    results[k] = stop.value
            asked = list(requests.values())
            replies = dict(zip(requests, self._answer(asked) if asked else (), strict=True))
            tick(len(asked))
        return [results[k] for k in range(len(tasks))]

    def _answer(self, requests: list[Request]) -> list[Reply]:
        self.evaluations += len(requests)
        if self.has_cheap_jacobian:
            return [self._recover(request, self._linearised(request)) for request in requests]
        rows = self._run(np.array([np.concatenate(request) for request in requests]))[0]
        values, derivatives = np.split(rows.astype(np.float64), [len(requests[0].weight)], 1)
        derivatives = derivatives.reshape(*values.shape, -1) if self.forward else derivatives
        return list(map(self._recover, requests, map(Reply, values, derivatives)))

    def _linearised(self, request: Request) -> Reply:
        values, jacobian = cast(Observable, self._Q)._linearise(request.y)
        return Reply(
            values, jacobian if len(self._free) == len(request.y) else jacobian[:, self._free]
        )

    def _recover(self, request: Request, reply: Reply) -> Reply:
        """Where compiled code gives NaN, a direct call plans again, or says what is wrong."""
        if not np.isnan(reply.values).all():
            return reply
        self._failures += 1
        if self._failures <= _FAILURES_BEFORE_PLANNING and self.evaluations > self._starts:
            return reply

        def direct(y: Array) -> Array:
            return jnp.asarray(self._Q(y), float).ravel()

        y, weight, offset = (jnp.asarray(part, real_dtype()) for part in request)
        try:
            if jnp.isnan(values := direct(y)).all():
                return reply
            if self.has_cheap_jacobian:
                return self._linearised(request)
            if self.forward:
                derivative = jax.jacfwd(direct)(y)[:, self._free]
            else:
                derivative = jax.vjp(direct, y)[1](weight * values + offset)[0][self._free]
        except (ValueError, MemoryError) as error:
            self.cause = str(error)
            return reply
        return Reply(np.asarray(values, np.float64), np.asarray(derivative, np.float64))
