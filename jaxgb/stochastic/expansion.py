"""A polynomial in the inputs' orthonormal basis, and its evaluation in JAX."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..model.distributions import Inputs
from ..model.inputs import are_correlated, mixing
from .orthogonal import variable

# The products of polynomials for one batch of points should stay in the cache.
_BATCH_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Expansion:
    """Σ_k coefficients[k]·Π_n p_degrees[k, n](tₙ). The first term is the constant."""

    inputs: Inputs
    degrees: Int[np.ndarray, "term N"]
    coefficients: Inexact[np.ndarray, "term out"]

    @staticmethod
    def sum(parts: Sequence["Expansion"]) -> "Expansion":
        """The sum, with its terms in the order of their total degree."""
        degrees = np.concatenate([part.degrees for part in parts])
        values = np.concatenate([part.coefficients for part in parts])
        order = np.lexsort([*degrees.T, degrees.sum(1)])
        degrees = degrees[order]
        starts = np.flatnonzero(np.append(True, np.diff(degrees, axis=0).any(1)))
        return Expansion(parts[0].inputs, degrees[starts], np.add.reduceat(values[order], starts))

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The recurrences, and the places of each term's factors among all the polynomials."""
        width, tops = len(self.inputs), self.degrees.max(0)
        # Past an input's own degree the recurrence gives zeros, which cannot overflow.
        steps = np.zeros((tops.max(), 3, width))
        for n, (law, top) in enumerate(zip(self.inputs.values(), tops.tolist(), strict=True)):
            a, b = variable(law).family.recurrence(top + 1)
            steps[:top, :, n] = np.stack([a, np.append(0, b[:-1]), 1 / b], 1)[:top]
        # A term has few factors other than 1, however many inputs there are.
        terms, axes = np.nonzero(self.degrees)
        ranks = np.arange(len(terms)) - np.searchsorted(terms, terms)
        places = np.zeros((ranks.max() + 1, len(self.degrees)), np.int32)
        places[ranks, terms] = self.degrees[terms, axes] * width + axes
        return steps, places

    def standardise(self, y: Float[Array, "point N"]) -> Float[Array, "point N"]:
        variables = [variable(law) for law in self.inputs.values()]
        if are_correlated(self.inputs):
            means = np.array([[law.mean for law in self.inputs.values()]])
            # The other inputs are left as they are, to the last bit.
            change = np.linalg.inv(mixing(self.inputs)) - np.eye(len(variables))
            y = y + jnp.dot(y - means, change.T, precision="highest")
        affine = np.array([[v.centre for v in variables], [v.scale for v in variables]])
        return _standardise(y, affine, tuple(v.unwarp for v in variables))

    def fluctuation(self, t: Float[Array, "point N"]) -> Inexact[Array, "point out"]:
        """The sum without its constant, at values of the standard variables."""
        coefficients = jnp.asarray(self.coefficients[1:])
        if len(coefficients) == 0:
            return jnp.zeros((len(t), coefficients.shape[1]), coefficients.dtype)
        steps, places = self._tables
        return _evaluate(t, jnp.asarray(steps), places[:, 1:], coefficients)

    def __call__(self, y: Float[Array, "point N"]) -> Inexact[Array, "point out"]:
        return jnp.asarray(self.coefficients[:1]) + self.fluctuation(self.standardise(y))


@functools.partial(jax.jit, static_argnames="unwarps")
def _standardise(
    y: Float[Array, "point N"],
    affine: Float[Array, "2 N"],
    unwarps: tuple[Callable[[Array], Array] | None, ...],
) -> Float[Array, "point N"]:
    for n, unwarp in enumerate(unwarps):
        if unwarp is not None:
            y = y.at[:, n].set(unwarp(y[:, n]))
    return (y - affine[:1]) / affine[1:]


@jax.jit
def _evaluate(
    t: Float[Array, "point N"],
    steps: Float[Array, "degree 3 N"],
    places: Int[Array, "factor term"],
    coefficients: Inexact[Array, "term out"],
) -> Inexact[Array, "point out"]:
    def at(t: Float[Array, " N"]) -> Inexact[Array, " out"]:
        def advance(pair, step):
            (previous, current), (a, b, scale) = pair, step
            return (current, ((t - a) * current - b * previous) * scale), current

        (_, last), table = jax.lax.scan(advance, (jnp.zeros_like(t), jnp.ones_like(t)), steps)
        table = jnp.append(table, last)
        factors = (table.at[row].get(mode="promise_in_bounds") for row in places)
        return jnp.dot(functools.reduce(jnp.multiply, factors), coefficients, precision="highest")

    batch = max(16, _BATCH_ENTRIES // len(coefficients))
    return jax.vmap(at)(t) if len(t) <= batch else jax.lax.map(at, t, batch_size=batch)
