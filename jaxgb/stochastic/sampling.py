"""Monte Carlo and quasi-Monte Carlo estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from ..model.distributions import Inputs
from ..model.inputs import as_inputs, correlate
from ..numerics.matrices import AnyArray, namespace
from ..runtime.batches import Evaluator
from ..runtime.checks import choose, explains_tracers, integer
from ..runtime.display import Report, Table, show
from ..runtime.memory import require_memory
from .evaluations import StorePath, widen
from .rules import check_resolution

Sampler = Literal["random", "sobol"]

_SCRAMBLINGS = 16


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Report):
    """Sample statistics, as NumPy values of the shape of f; or traced, if f closes over a tracer.

    Attributes:
        mean: The average of the samples.
        variance: The estimate of E|f − mean|².
        std: Its root.
        standard_error: The standard deviation of `mean` over keys.
        evaluations: The number of samples.
    """

    mean: Inexact[np.ndarray, "*shape"]
    variance: Float[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"]
    standard_error: Float[np.ndarray, "*shape"]
    evaluations: int
    _title: str

    def _table(self) -> Table:
        rows = [
            ("mean", show(self.mean, 7)),
            ("std", show(self.std, 4)),
            ("standard error", show(self.standard_error, 2)),
            ("evaluations", f"{self.evaluations:,}"),
        ]
        return Table(self._title, rows)


@explains_tracers
def monte_carlo(
    f: Callable[..., Any],
    inputs: Any,
    samples: int,
    *,
    key: Any,
    sampler: Sampler = "random",
    store: StorePath = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """The mean and the spread of f, from samples.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        samples: At least 2. With the same key, more samples extend fewer.
        key: A JAX key or an integer.
        sampler: "random", or "sobol" for scrambled Sobol points, which converge faster on a
            smooth f, and best if `samples` is a power of 2. These are not independent, so the
            standard error comes from 16 independent scramblings that share the samples.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a bar. By default, long work does.
    """
    inputs, samples, rng = as_inputs(inputs), integer("samples", samples, 2), generator(key)
    random, width = choose("sampler", sampler, Sampler) == "random", len(inputs)
    require_memory(
        32 * (width + 1) * samples, f"A run of {samples:,} samples", "Use fewer.", host=True
    )
    check_resolution(inputs)
    runs = min(_SCRAMBLINGS, samples)
    if not inputs:
        value = widen(Evaluator(f, store, progress).with_derivatives(np.empty((1, 0))))[0]
        zero = np.zeros(value.shape)[()]
        return MonteCarlo(value, zero, zero, zero, 1, "Monte Carlo")
    if random:
        p = rng.random((samples, width))
    else:
        streams = [sobol_points(width, -(-samples // runs), child) for child in rng.spawn(runs)]
        p = np.stack(streams, 1).reshape(-1, width)[:samples]
    values = widen(Evaluator(f, store, progress).with_derivatives(draw(inputs, p)))
    if random:
        mean, variance = values.mean(0), values.var(0, ddof=1)
        error = deviation(variance / samples)
    else:
        means = namespace(values).stack([values[run::runs].mean(0) for run in range(runs)])
        mean, error = means.mean(0), deviation(means.var(0, ddof=1) / runs)
        variance = values.var(0) + error**2
    title = "Monte Carlo" if random else "Quasi-Monte Carlo on scrambled Sobol points"
    return MonteCarlo(mean, variance, deviation(variance), error, samples, title)


def deviation(variance: AnyArray) -> AnyArray:
    """The root, whose derivative is 0 and not NaN where the variance is 0."""
    if namespace(variance) is np:
        return np.sqrt(variance)
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator, so that a key gives the same float64 points in either JAX precision."""
    if isinstance(key, int | np.integer):
        return np.random.default_rng([*divmod(integer("key", key), 2**32)])
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or np.ndim(key) != 1:
        raise TypeError(f"`key` must be one `jax.random.key(seed)` or an integer, not {key!r}.")
    return np.random.default_rng(np.asarray(key).tolist())


def sobol_points(width: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count N"]:
    """The start of a scrambled Sobol sequence in the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(width, bits=52, rng=rng).random_base2((count - 1).bit_length())[:count]


def draw(inputs: Inputs, p: Float[np.ndarray, "count N"]) -> Float[np.ndarray, "count N"]:
    """The inputs at points of the unit cube."""
    points = np.clip(p, 2.0**-53, 1 - 2.0**-53)
    for n, law in enumerate(inputs.values()):
        points[:, n] = law.quantile(points[:, n])
    return correlate(inputs, points)
