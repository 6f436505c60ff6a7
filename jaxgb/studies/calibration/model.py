"""The fitted function and its derivatives, as one compiled program that serves every start."""

import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...observables.qoi import Observable
from ...runtime import devices
from ...runtime.checks import real_dtype
from ...runtime.tracing import trace

T = TypeVar("T")

_TANGENTS_AT_ONCE = 8
# A new plan compiles again, so a step that merely overshoots the old one is shortened instead.
_FAILURES_BEFORE_PLANNING = 3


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


def flat_values(kernel: devices.Kernel, y: Float[Array, " N"]) -> Float[Array, " M"]:
    value, status = kernel(y)
    return value.ravel() * jnp.where(status == 0, 1, jnp.nan).astype(value.dtype)


def _differentiate(f: Callable[[Array], Array], free: Array, forward: bool, request: Any) -> tuple:
    y, weight, offset = request
    if not forward:
        values, pull = jax.vjp(f, y)
        return values, pull(weight * values + offset)[0][free]

    def along(k: Array) -> tuple[Array, Array]:
        return jax.jvp(f, (y,), (jax.nn.one_hot(k, len(y), dtype=y.dtype),))

    # Equal groups, as a remainder would be compiled apart.
    groups = -(-len(free) // _TANGENTS_AT_ONCE)
    padded = jnp.pad(free, (0, -len(free) % groups)).reshape(groups, -1)
    values, columns = jax.lax.map(jax.vmap(along, out_axes=(None, 0)), padded)
    return values[0], columns.reshape(padded.size, -1)[: len(free)].T


@eqx.filter_jit
def _run(kernel: devices.Kernel, free: Array, forward: bool, requests: Request) -> tuple:
    one = functools.partial(_differentiate, functools.partial(flat_values, kernel), free, forward)
    if len(requests.y) > 1:
        return jax.vmap(one)(requests)
    return tuple(part[None] for part in one([part[0] for part in requests]))


class Model:
    """`Q`, differentiated in the `free` entries of y.

    Attributes:
        forward: Whether each reply holds the Jacobian. Few inputs get it for a gradient's price.
        cause: Why Q last had no value, if it said.
    """

    def __init__(self, Q: Callable[..., Any], width: int, free: np.ndarray, starts: int):
        self._Q, self._free = Q, jnp.asarray(free.astype(np.int32))
        self.kernel = Q._kernel() if isinstance(Q, Observable) else trace(Q, width)
        if isinstance(Q, Observable):
            self.shape, memory = Q._shape, _TANGENTS_AT_ONCE * Q._memory()
        else:
            output = jax.eval_shape(lambda y: self.kernel(y)[0], np.zeros(width, real_dtype()))
            if output.dtype.kind == "c":
                raise TypeError("`Q` must be real. Stack its real and imaginary parts.")
            self.shape, memory = output.shape, 0.0
        self.forward = len(free) <= max(4, int(np.prod(self.shape)))
        self._chunk = min(starts, devices.chunk_size(memory))
        self.evaluations, self._failures, self.cause = 0, 0, ""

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
            asked, chunk = list(requests.values()), self._chunk
            parts = [self._answer(asked[k : k + chunk]) for k in range(0, len(asked), chunk)]
            replies = dict(zip(requests, sum(parts, []), strict=True))
            tick(len(asked))
        return [results[k] for k in range(len(tasks))]

    def _answer(self, requests: list[Request]) -> list[Reply]:
        padded = requests + requests[:1] * (self._chunk - len(requests))
        batch = Request(*(np.array(part, real_dtype()) for part in zip(*padded, strict=True)))
        try:
            parts = _run(self.kernel, self._free, self.forward, batch)
        except (TypeError, ValueError):
            if self.evaluations or isinstance(self._Q, Observable):
                raise
            # A `custom_vjp` has only reverse mode, and a `while_loop` only forward mode.
            self.forward = not self.forward
            parts = _run(self.kernel, self._free, self.forward, batch)
        self.evaluations += len(requests)
        values, derivatives = (np.asarray(part, np.float64) for part in parts)
        return [
            self._recover(request, Reply(values[k], derivatives[k]))
            for k, request in enumerate(requests)
        ]

    def _recover(self, request: Request, reply: Reply) -> Reply:
        """Where compiled code gives NaN, a direct call plans again, or says what is wrong."""
        if not np.isnan(reply.values).all():
            return reply
        self._failures += 1
        if self._failures <= _FAILURES_BEFORE_PLANNING and self.evaluations > self._chunk:
            return reply

        def direct(y: Array) -> Array:
            return jnp.asarray(self._Q(y), float).ravel()

        y, weight, offset = (jnp.asarray(part, real_dtype()) for part in request)
        try:
            if jnp.isnan(values := direct(y)).all():
                return reply
            if self.forward:
                derivative = jax.jacfwd(direct)(y)[:, self._free]
            else:
                derivative = jax.vjp(direct, y)[1](weight * values + offset)[0][self._free]
        except (ValueError, MemoryError) as error:
            self.cause = str(error)
            return reply
        return Reply(np.asarray(values, np.float64), np.asarray(derivative, np.float64))
