"""Monte Carlo and quasi-Monte Carlo estimates.

Samples start as points of the unit cube, from a NumPy `generator` or from `sobol_points`. `draw`
takes them to the inputs, through each distribution's quantile function.
"""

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
from ..runtime.display import Report, Table, show, show_error
from ..runtime.memory import require_memory
from .evaluations import StorePath, widen
from .rules import check_resolution

Sampler = Literal["random", "sobol"]

# Sobol points are not independent, so the standard error comes from the scatter of this many
# scramblings. More would estimate it better, but each would be shorter and so less accurate.
_SCRAMBLINGS = 16
# Sobol points get as many random bits as the fraction of a float64 has.
_SOBOL_BITS = 52
# Probabilities stay this far from 0 and 1, where a quantile may be infinite. It is the gap between
# 1 and the float64 below it.
_MIN_PROBABILITY = 2.0**-53
# Each coordinate of a sample, and its value, is held in a few arrays of float64 at once.
_BYTES_PER_COORDINATE = 32


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Report):
    """The statistics of a sample of f.

    They are NumPy values of the shape of f, or traced values if f closes over a tracer.

    Attributes:
        mean: The average of the samples.
        variance: The estimate of E|f − mean|².
        std: The square root of the variance.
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
            ("standard error", show_error(self.standard_error, "sampling")),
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
    """Estimate the mean and the standard deviation of f from samples.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        samples: The number of samples, at least 2. With the same key, a longer run starts with the
            samples of a shorter one.
        key: A JAX key or an integer.
        sampler: "random", or "sobol" for scrambled Sobol points, which converge faster on a
            smooth f, and best if `samples` is a power of 2. These are not independent, so the
            standard error comes from min(16, samples) independent scramblings, which split the
            samples between them.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a progress bar. By default, long work shows one.

    Returns:
        The statistics, with the standard error of the mean.
    """
    inputs = as_inputs(inputs)
    samples = integer("samples", samples, 2)
    rng = generator(key)
    is_random = choose("sampler", sampler, Sampler) == "random"
    dim = len(inputs)
    size = _BYTES_PER_COORDINATE * (dim + 1) * samples
    require_memory(size, f"A run of {samples:,} samples", "Use fewer.", host=True)
    # Warn of an input that varies too little for JAX's precision to resolve.
    check_resolution(inputs)
    if not inputs:
        return _constant_statistics(Evaluator(f, store, progress))

    scramblings = min(_SCRAMBLINGS, samples)
    if is_random:
        probabilities = rng.random((samples, dim))
    else:
        # The scramblings are interleaved, so that a longer run extends a shorter one.
        length = -(-samples // scramblings)
        sequences = [sobol_points(dim, length, stream) for stream in rng.spawn(scramblings)]
        probabilities = np.stack(sequences, 1).reshape(-1, dim)[:samples]
    # `with_derivatives` evaluates f at each sample, and stays traced if f closes over a tracer.
    # `widen` casts NumPy values to double precision for the sums.
    values = widen(Evaluator(f, store, progress).with_derivatives(draw(inputs, probabilities)))

    if is_random:
        title = "Monte Carlo"
        mean = values.mean(0)
        variance = values.var(0, ddof=1)
        standard_error = deviation(variance / samples)
    else:
        title = "Quasi-Monte Carlo on scrambled Sobol points"
        xp = namespace(values)
        means = xp.stack([values[k::scramblings].mean(0) for k in range(scramblings)])
        mean = means.mean(0)
        standard_error = deviation(means.var(0, ddof=1) / scramblings)
        # The scatter about the sample's mean lacks the variance of that mean.
        variance = values.var(0) + standard_error**2
    return MonteCarlo(
        mean=mean,
        variance=variance,
        std=deviation(variance),
        standard_error=standard_error,
        evaluations=samples,
        _title=title,
    )


def _constant_statistics(evaluate: Evaluator) -> MonteCarlo:
    """Return the statistics of a function without inputs, from its one value."""
    value = widen(evaluate.with_derivatives(np.empty((1, 0))))[0]
    zero = np.zeros(value.shape)[()]
    return MonteCarlo(
        mean=value,
        variance=zero,
        std=zero,
        standard_error=zero,
        evaluations=1,
        _title="Monte Carlo",
    )


def deviation(variance: AnyArray) -> AnyArray:
    """Return the square root, with the derivative 0 and not NaN where the variance is 0."""
    if namespace(variance) is np:
        return np.sqrt(variance)
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def generator(key: Any) -> np.random.Generator:
    """Return a NumPy generator for a JAX key or an integer.

    With NumPy, a key gives the same float64 points in either of JAX's precisions.
    """
    if isinstance(key, int | np.integer):
        # These are the two words of `jax.random.key(key)`, so both forms give the same samples.
        high_word, low_word = divmod(integer("key", key), 2**32)
        return np.random.default_rng([high_word, low_word])
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or np.ndim(key) != 1:
        raise TypeError(f"`key` must be one `jax.random.key(seed)` or an integer, not {key!r}.")
    return np.random.default_rng(np.asarray(key).tolist())


def sobol_points(width: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count N"]:
    """Return the first `count` points of a scrambled Sobol sequence in `width` dimensions."""
    from scipy.stats import qmc

    # SciPy warns unless it draws a power of 2.
    log2_count = (count - 1).bit_length()
    return qmc.Sobol(width, bits=_SOBOL_BITS, rng=rng).random_base2(log2_count)[:count]


def draw(inputs: Inputs, p: Float[np.ndarray, "count N"]) -> Float[np.ndarray, "count N"]:
    """Return the values of the inputs at the points `p` of the unit cube."""
    points = np.clip(p, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    for axis, distribution in enumerate(inputs.values()):
        points[:, axis] = distribution.quantile(points[:, axis])
    return correlate(inputs, points)
