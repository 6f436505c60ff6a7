"""The negative logarithm of the prior density of the free inputs, given the fixed ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model.distributions import Distribution, Inputs, Normal, Uniform
from ...model.inputs import are_correlated, mixing
from ...runtime.checks import as_leaf, real_dtype

Vector = Float[np.ndarray, " free"]


class Prior(eqx.Module):
    """One term for each input. Equal laws share their code, and so do all normal ones.

    Attributes:
        precision: The diagonal of the normal inputs' inverse covariance, and 0 for the others.
        coupling: The rest of that matrix, or None if no inputs are correlated.
    """

    mean: Vector
    precision: Vector
    coupling: Float[np.ndarray, "free free"] | None
    others: tuple[tuple[Distribution, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(self, inputs: Inputs | None, y: Float[np.ndarray, " N"], free: np.ndarray):
        """`y` has the values of the inputs that are not `free`."""
        laws = [None] * len(y) if inputs is None else list(inputs.values())
        normal = [(d.mean, d.std**-2) if isinstance(d, Normal) else (0, 0) for d in laws]
        (mean, precision), self.coupling = np.array(normal, float).T, None
        if inputs is not None and are_correlated(inputs):
            whiten = np.sqrt(precision)[:, None] * np.linalg.inv(mixing(inputs))
            whole, held = whiten.T @ whiten, np.where(np.isin(range(len(y)), free), 0, y - mean)
            own, precision = whole[np.ix_(free, free)], whole.diagonal()
            # Given the fixed inputs, the mean of the others moves by −Λ_ff⁻¹Λ_fh(y_h − mean_h).
            mean[free] -= np.linalg.solve(own + np.diag(own.diagonal() == 0), whole[free] @ held)
            self.coupling = as_leaf(own - np.diag(own.diagonal()))
        self.mean, self.precision = as_leaf(mean[free]), as_leaf(precision[free])
        groups: dict[Distribution, list[int]] = {}
        for k, law in enumerate(laws[n] for n in free):
            if law is not None and not isinstance(law, Normal | Uniform):
                groups.setdefault(law, []).append(k)
        self.others = tuple((law, tuple(places)) for law, places in groups.items())

    def __call__(self, y: Float[Array, " free"]) -> Float[Array, " free"]:
        if self.coupling is None:
            return self._uncoupled(y)
        pull = jnp.dot(self.coupling, y - self.mean, precision="highest")
        return self._uncoupled(y) + (y - self.mean) * pull / 2

    def _uncoupled(self, y: Float[Array, " free"]) -> Float[Array, " free"]:
        terms = jnp.square(y - self.mean) * self.precision / 2
        for law, places in self.others:
            terms = terms.at[np.array(places)].set(-law.log_density(y[np.array(places)]))
        return terms

    def expand(self, y: Vector) -> Float[np.ndarray, "3 free"]:
        """The terms, the gradient of their sum, and the diagonal of its Hessian."""
        d, weight = y - self.mean, self.precision.astype(np.float64)
        if self.others:
            rows = np.array(_expand(self, jnp.asarray(y, real_dtype())), np.float64)
        else:
            rows = np.array([weight * d**2 / 2, weight * d, weight])
        if self.coupling is not None:
            rows[:2] += self.coupling @ d * np.array([d / 2, np.ones_like(d)])
        return rows


@eqx.filter_jit
def _expand(prior: Prior, y: Float[Array, " free"]) -> Float[Array, "3 free"]:
    total = jax.grad(lambda y: prior._uncoupled(y).sum())
    return jnp.stack([prior._uncoupled(y), *jax.jvp(total, (y,), (jnp.ones_like(y),))])
