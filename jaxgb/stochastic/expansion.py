"""A polynomial chaos expansion, and its evaluation in JAX.

The expansion is a polynomial in the inputs' standard variables t (see `orthogonal.py`). To evaluate
it, `standardise` takes y to t, a recurrence tabulates each input's orthonormal polynomials, and
each term multiplies a few entries of that table.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..model.distributions import Inputs
from ..model.inputs import are_correlated, mixing
from .orthogonal import standard_variable

# The products of polynomials for one batch of points should stay in the cache.
_BATCH_ENTRIES = 2**18
# However many terms there are, a batch has enough points to vectorise.
_MIN_BATCH_SIZE = 16


@dataclass(frozen=True, eq=False)
class Expansion:
    """The polynomial Σₖ coefficients[k]·Πₙ p_degrees[k, n](tₙ). The first term is the constant.

    Attributes:
        inputs: The distributions, each of which has its own orthonormal polynomials p.
        degrees: The degree of each term in each input.
        coefficients: The coefficient of each term, for each entry of the flattened output.
    """

    inputs: Inputs
    degrees: Int[np.ndarray, "term N"]
    coefficients: Inexact[np.ndarray, "term out"]

    @staticmethod
    def sum(parts: Sequence["Expansion"]) -> "Expansion":
        """Return the sum, with like terms merged, in the order of their total degree."""
        degrees = np.concatenate([part.degrees for part in parts])
        coefficients = np.concatenate([part.coefficients for part in parts])
        order = np.lexsort([*degrees.T, degrees.sum(1)])
        degrees = degrees[order]
        run_starts = np.flatnonzero(np.append(True, np.diff(degrees, axis=0).any(1)))
        merged = np.add.reduceat(coefficients[order], run_starts)
        return Expansion(parts[0].inputs, degrees[run_starts], merged)

    @functools.cached_property
    def _recurrences(self) -> Float[np.ndarray, "degree 3 N"]:
        """The numbers aₖ, bₖ₋₁ and 1/bₖ of each input's three-term recurrence."""
        max_degrees = self.degrees.max(0)
        # Past an input's highest degree the recurrence gives zeros, which cannot overflow.
        recurrences = np.zeros((max_degrees.max(), 3, len(self.inputs)))
        pairs = zip(self.inputs.values(), max_degrees.tolist(), strict=True)
        for axis, (distribution, degree) in enumerate(pairs):
            a, b = standard_variable(distribution).family.recurrence(degree + 1)
            recurrences[:degree, :, axis] = np.stack([a, np.append(0, b[:-1]), 1 / b], 1)[:degree]
        return recurrences

    @functools.cached_property
    def _factor_positions(self) -> Int[np.ndarray, "factor term"]:
        """The positions of each term's factors in the flattened table of shape (degree, N).

        A term has few factors other than 1, however many inputs there are, so only those are
        listed. The padding is position 0, which holds p₀ = 1.
        """
        terms, axes = np.nonzero(self.degrees)
        rank_in_term = np.arange(len(terms)) - np.searchsorted(terms, terms)
        positions = np.zeros((rank_in_term.max() + 1, len(self.degrees)), np.int32)
        positions[rank_in_term, terms] = self.degrees[terms, axes] * len(self.inputs) + axes
        return positions

    def standardise(self, y: Float[Array, "point N"]) -> Float[Array, "point N"]:
        """Return the independent standard variables t at these values of the inputs."""
        distributions = self.inputs.values()
        variables = [standard_variable(distribution) for distribution in distributions]
        if are_correlated(self.inputs):
            means = np.array([[distribution.mean for distribution in distributions]])
            # Undoing the mixing by a correction leaves the other inputs the same to the last bit.
            correction = np.linalg.inv(mixing(self.inputs)) - np.eye(len(variables))
            y = y + jnp.dot(y - means, correction.T, precision="highest")
        centres = [variable.centre for variable in variables]
        scales = [variable.scale for variable in variables]
        unwarps = tuple(variable.unwarp for variable in variables)
        return _standardise(y, np.array([centres, scales]), unwarps)

    def fluctuation(self, t: Float[Array, "point N"]) -> Inexact[Array, "point out"]:
        """Return the sum without its constant term, at these values of the standard variables."""
        coefficients = jnp.asarray(self.coefficients[1:])
        if len(coefficients) == 0:
            return jnp.zeros((len(t), coefficients.shape[1]), coefficients.dtype)
        recurrences = jnp.asarray(self._recurrences)
        return _evaluate(t, recurrences, self._factor_positions[:, 1:], coefficients)

    def __call__(self, y: Float[Array, "point N"]) -> Inexact[Array, "point out"]:
        return jnp.asarray(self.coefficients[:1]) + self.fluctuation(self.standardise(y))


@functools.partial(jax.jit, static_argnames="unwarps")
def _standardise(
    y: Float[Array, "point N"],
    centres_and_scales: Float[Array, "2 N"],
    unwarps: tuple[Callable[[Array], Array] | None, ...],
) -> Float[Array, "point N"]:
    for axis, unwarp in enumerate(unwarps):
        if unwarp is not None:
            y = y.at[:, axis].set(unwarp(y[:, axis]))
    return (y - centres_and_scales[:1]) / centres_and_scales[1:]


@jax.jit
def _evaluate(
    t: Float[Array, "point N"],
    recurrences: Float[Array, "degree 3 N"],
    factor_positions: Int[Array, "factor term"],
    coefficients: Inexact[Array, "term out"],
) -> Inexact[Array, "point out"]:
    def at_point(t: Float[Array, " N"]) -> Inexact[Array, " out"]:
        def raise_degree(polynomials, recurrence):
            # pₖ₊₁ = ((t − aₖ)·pₖ − bₖ₋₁·pₖ₋₁)/bₖ.
            previous, current = polynomials
            a, previous_b, inverse_b = recurrence
            following = ((t - a) * current - previous_b * previous) * inverse_b
            return (current, following), current

        start = (jnp.zeros_like(t), jnp.ones_like(t))
        (_, highest), lower = jax.lax.scan(raise_degree, start, recurrences)
        table = jnp.append(lower, highest)
        factors = (table.at[row].get(mode="promise_in_bounds") for row in factor_positions)
        return jnp.dot(functools.reduce(jnp.multiply, factors), coefficients, precision="highest")

    batch_size = max(_MIN_BATCH_SIZE, _BATCH_ENTRIES // len(coefficients))
    if len(t) <= batch_size:
        return jax.vmap(at_point)(t)
    return jax.lax.map(at_point, t, batch_size=batch_size)
