"""The negative logarithm of the prior density of the free inputs, given the fixed ones.

The normal inputs contribute (y − mean)ᵀΛ(y − mean)/2, where Λ is their inverse covariance. Uniform
ones contribute nothing within their bounds, and any other contributes −log of its own density.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...model.distributions import Distribution, Inputs, Normal, Uniform
from ...model.inputs import are_correlated, mixing
from ...runtime.checks import as_leaf, real_dtype

# One number for each free input.
Vector = Float[np.ndarray, " free"]


class Prior(eqx.Module):
    """The terms of −log prior, one for each free input.

    Inputs with equal distributions share their compiled code, and so do all the normal ones.

    Attributes:
        mean: The mean of each normal input, given the fixed ones, and 0 for the others.
        precision: The diagonal of Λ, which is 0 for the inputs that are not normal.
        coupling: The off-diagonal part of Λ, or None if no inputs are correlated.
        other_groups: Each distribution that is neither normal nor uniform, with the indices of the
            free inputs that have it.
    """

    mean: Vector
    precision: Vector
    coupling: Float[np.ndarray, "free free"] | None
    other_groups: tuple[tuple[Distribution, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(
        self, inputs: Inputs | None, y: Float[np.ndarray, " N"], free: Int[np.ndarray, " free"]
    ):
        """Condition `inputs` on the values that `y` has outside the indices `free`."""
        distributions = [None] * len(y) if inputs is None else list(inputs.values())
        mean = np.zeros(len(distributions))
        precision = np.zeros(len(distributions))
        for k, distribution in enumerate(distributions):
            if isinstance(distribution, Normal):
                mean[k] = distribution.mean
                precision[k] = distribution.std**-2

        if inputs is not None and are_correlated(inputs):
            whitening = np.sqrt(precision)[:, None] * np.linalg.inv(mixing(inputs))
            inverse_covariance = whitening.T @ whitening
            precision = inverse_covariance.diagonal()
            free_block = inverse_covariance[np.ix_(free, free)]
            self.coupling = as_leaf(free_block - np.diag(free_block.diagonal()))

            # Given the fixed inputs h, the mean of the free ones f moves by
            # −Λ_ff⁻¹ Λ_fh (y_h − mean_h).
            is_free = np.isin(range(len(y)), free)
            fixed_deviations = np.where(is_free, 0, y - mean)
            # An input that is not normal has a zero row. A 1 on its diagonal leaves it unmoved.
            invertible_block = free_block + np.diag(free_block.diagonal() == 0)
            mean[free] -= np.linalg.solve(
                invertible_block, inverse_covariance[free] @ fixed_deviations
            )
        else:
            self.coupling = None
        self.mean = as_leaf(mean[free])
        self.precision = as_leaf(precision[free])

        groups: dict[Distribution, list[int]] = {}
        for free_index, input_index in enumerate(free):
            distribution = distributions[input_index]
            if distribution is not None and not isinstance(distribution, Normal | Uniform):
                groups.setdefault(distribution, []).append(free_index)
        self.other_groups = tuple(
            (distribution, tuple(indices)) for distribution, indices in groups.items()
        )

    def __call__(self, y: Float[Array, " free"]) -> Float[Array, " free"]:
        """Return the terms, whose sum is −log prior up to a constant."""
        if self.coupling is None:
            return self._uncoupled_terms(y)
        coupling_gradient = jnp.dot(self.coupling, y - self.mean, precision="highest")
        return self._uncoupled_terms(y) + (y - self.mean) * coupling_gradient / 2

    def _uncoupled_terms(self, y: Float[Array, " free"]) -> Float[Array, " free"]:
        terms = jnp.square(y - self.mean) * self.precision / 2
        for distribution, group in self.other_groups:
            indices = np.array(group)
            terms = terms.at[indices].set(-distribution.log_density(y[indices]))
        return terms

    def expand(self, y: Vector) -> Float[np.ndarray, "3 free"]:
        """Return the terms, the gradient of their sum, and the diagonal of its Hessian."""
        deviation = y - self.mean
        if self.other_groups:
            expansion = np.array(_expand_uncoupled(self, jnp.asarray(y, real_dtype())), np.float64)
        else:
            # Normal terms have closed forms, so nothing needs to be compiled.
            precision = self.precision.astype(np.float64)
            expansion = np.array([precision * deviation**2 / 2, precision * deviation, precision])
        if self.coupling is not None:
            coupling_gradient = self.coupling @ deviation
            expansion[0] += coupling_gradient * (deviation / 2)
            expansion[1] += coupling_gradient
        return expansion


@eqx.filter_jit
def _expand_uncoupled(prior: Prior, y: Float[Array, " free"]) -> Float[Array, "3 free"]:
    terms = prior._uncoupled_terms(y)
    gradient_at = jax.grad(lambda y: prior._uncoupled_terms(y).sum())
    # The Hessian is diagonal, so its product with a vector of ones is that diagonal.
    gradient, curvature = jax.jvp(gradient_at, (y,), (jnp.ones_like(y),))
    return jnp.stack([terms, gradient, curvature])
