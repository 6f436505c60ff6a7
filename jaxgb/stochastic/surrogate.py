"""The polynomial that stands in for f, and its statistics."""

import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..model.distributions import Inputs, as_probability
from ..model.inputs import are_correlated
from ..numerics.matrices import square
from ..runtime.checks import explains_tracers, integer, warn
from ..runtime.display import Report, Table, show
from ..runtime.jaxprs import untraced
from . import files
from .expansion import Expansion
from .orthogonal import variable
from .rules import Rule
from .sampling import deviation, draw, sobol_points
from .sensitivity import ByInput, SobolIndices

if TYPE_CHECKING:
    import xarray

_SAMPLES = 2**16
_MOST_EXACT_POINTS = 2**18
_BLOCK = 2**23


class Surrogate(Report):
    """The interpolant of f. Call it like f, also under `jit`, `vmap`, `grad` and `hessian`.

    All statistics are those of the interpolant, as NumPy values of the shape of f. If f closes
    over a traced value, `mean`, `variance`, `std` and calls are traced too, and differentiable.

    Attributes:
        mean: E[f].
        variance: E|f − mean|², which is never negative.
        std: Its root.
        error_estimate: Of the absolute error of `mean`, from the last corrections to it, and so
            usually too large. It is `inf` if the grid is too coarse to hold a comparison.
        evaluations: How many values of f were used.
        evaluations_per_function: The same for each function of `multifidelity`.
        converged: Whether `collocate_adaptive` reached its `tol`. None where none was given.
        inputs: The distributions, by name.
        degrees: Of each term of the polynomial chaos, in each input.
        coefficients: Of each term, in the orthonormal basis. The first is the mean.
    """

    mean: Inexact[np.ndarray, "*shape"]
    variance: Float[np.ndarray, "*shape"]
    std: Float[np.ndarray, "*shape"]
    error_estimate: Float[np.ndarray, "*shape"]
    evaluations: int
    evaluations_per_function: tuple[int, ...]
    converged: bool | None
    inputs: Inputs
    degrees: Int[np.ndarray, "term N"]
    coefficients: Inexact[np.ndarray, "term *shape"]

    def __init__(
        self,
        expansion: Expansion,
        shape: tuple[int, ...],
        error: Float[np.ndarray, " out"],
        evaluations: Sequence[int],
        *,
        title: str,
        notes: Sequence[str] = (),
        converged: bool | None = None,
    ):
        self._expansion, self._shape, self._title, self._notes = expansion, shape, title, notes
        self.inputs, self.degrees = expansion.inputs, expansion.degrees
        self.coefficients = expansion.coefficients.reshape(len(self.degrees), *shape)
        self.mean = self.coefficients[0].copy()
        self.variance = square(self.coefficients[1:]).sum(0)
        self.std = deviation(self.variance)
        self.error_estimate = error.reshape(shape)[()]
        self.evaluations, self.evaluations_per_function = sum(evaluations), tuple(evaluations)
        self.converged = converged

    def __call__(self, y: Any) -> Inexact[Array, "..."]:
        """The value at y: a vector, a dict by name, or many points of shape (..., N)."""
        names = list(self.inputs)
        if isinstance(y, Mapping):
            if set(y) != set(names):
                raise ValueError(f"`y` has the keys {list(y)}, but the inputs are {names}.")
            y = jnp.moveaxis(jnp.asarray([y[name] for name in names]), 0, -1)
        if jnp.iscomplexobj(y := jnp.asarray(y)):
            raise TypeError(f"`y` must hold real numbers, but its type is {y.dtype}.")
        y = jnp.atleast_1d(y).astype(float)
        if y.shape[-1] != len(names):
            raise ValueError(
                f"The last axis of `y` must have length {len(names)}, one entry for each input "
                f"{names}, but its shape is {y.shape}."
            )
        points = y.reshape(math.prod(y.shape[:-1]), len(names))
        if not isinstance(points, jax.core.Tracer):
            self._check_range(np.asarray(points))
        return self._expansion(points).reshape((*y.shape[:-1], *self._shape))

    def _check_range(self, points: Float[np.ndarray, "point N"]) -> None:
        for (name, law), column in zip(self.inputs.items(), points.T, strict=True):
            (low, high), slack = law.bounds, 0.02 * law.std or 1e-6 * abs(law.mean)
            if len(outside := column[(column < low - slack) | (column > high + slack)]):
                warn(
                    f"{name} = {outside[0]:g} lies outside {law!r}, where the surrogate is an "
                    "extrapolated polynomial. Call f itself there, or widen the input."
                )

    @explains_tracers
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file for `load_surrogate`. If that fails, an older file is left whole."""
        about = {"title": self._title, "notes": list(self._notes), "converged": self.converged}
        about["evaluations"] = list(map(int, self.evaluations_per_function))
        arrays = self.degrees, self.coefficients, self.error_estimate
        files.write(path, self.inputs, about, tuple(map(np.asarray, arrays)))

    @explains_tracers
    def sobol(self) -> SobolIndices:
        """The first-order and total Sobol indices, exactly, from the coefficients."""
        if are_correlated(self.inputs):
            raise ValueError(
                "Sobol indices are not defined for correlated inputs, whose shares of the variance "
                "overlap. To rank independent causes, make those the inputs, and mix them inside f."
            )
        power = np.abs(self._expansion.coefficients[1:]) ** 2
        shares = power / np.where(power.any(0), power.sum(0), 1)
        varies = self.degrees[1:].T > 0
        first, total = (
            ByInput((mask @ shares).reshape(len(self.inputs), *self._shape), list(self.inputs))
            for mask in (varies & (varies.sum(0) == 1), varies)
        )
        return SobolIndices(first, total)

    @explains_tracers
    def quantile(self, p: Any) -> Float[np.ndarray, "..."]:
        """Quantiles, of shape (*shape of p, *shape of f), from 65,536 fixed Sobol points."""
        p = as_probability(p)
        self._require_real("quantiles")
        if len(self.inputs) and np.any((tail := np.minimum(p, 1 - p)) * (tail < 10 / _SAMPLES)):
            warn(
                f"Quantiles come from {_SAMPLES:,} samples, too few for so small a tail. Sample "
                "the surrogate yourself, and check the extreme points with f."
            )
        parts = [np.quantile(block, p, axis=0) for block in self._fluctuations(self._samples)]
        return self.mean + np.concatenate(parts, -1).reshape((*p.shape, *self._shape))

    @explains_tracers
    def moment(self, order: int) -> Float[np.ndarray, "*shape"]:
        """The central moment E[(f − mean)^order].

        It is exact if a tensor Gauss rule of 262,144 points can do it. Otherwise it comes from the
        samples of `quantile`, with about three digits.
        """
        order = integer("order", order, 1)
        self._require_real("higher moments")
        if order <= 2:
            return self.variance * (order - 1)
        rules = [Rule(variable(law).family, "gauss", "linear") for law in self.inputs.values()]
        pairs = list(zip(rules, (order * self.degrees.max(0) // 2).tolist(), strict=True))
        t, weights = np.empty((1, 0)), np.ones(1)
        if math.prod(j + 1 for _, j in pairs) <= _MOST_EXACT_POINTS and all(
            j < min(rule.most_nodes, 1025) for rule, j in pairs
        ):
            for rule, j in pairs:
                t = np.column_stack([np.repeat(t, j + 1, 0), np.tile(rule.nodes(j), len(t))])
                weights = np.outer(weights, rule.transform(j)[0]).ravel()
        else:
            t, weights = self._samples, np.full(_SAMPLES, 1 / _SAMPLES)
        parts = [weights @ block**order for block in self._fluctuations(t)]
        return np.concatenate(parts).reshape(self._shape)[()]

    @property
    def skewness(self) -> Float[np.ndarray, "*shape"]:
        """moment(3)/std³, or 0 where the variance is."""
        return self.moment(3) / np.where(self.std > 0, self.std, 1) ** 3

    @property
    def kurtosis(self) -> Float[np.ndarray, "*shape"]:
        """moment(4)/std⁴, which is 3 for a normal law, or 0 where the variance is."""
        return self.moment(4) / np.where(self.std > 0, self.std, 1) ** 4

    def _require_real(self, what: str) -> None:
        if np.iscomplexobj(np.asarray(self.mean)):
            raise TypeError(f"A complex f has no {what}. Collocate its real part or its modulus.")

    @functools.cached_property
    def _samples(self) -> Float[np.ndarray, "sample N"]:
        variables = [variable(law) for law in self.inputs.values()]
        y = draw(self.inputs, sobol_points(len(variables), _SAMPLES, np.random.default_rng(0)))
        with untraced():
            return np.asarray(self._expansion.standardise(jnp.asarray(y)))

    def _fluctuations(self, t: Float[np.ndarray, "point N"]) -> Iterator[np.ndarray]:
        """f − mean at the points, for a few entries of f at a time."""
        coefficients, step = self._expansion.coefficients, max(1, _BLOCK // len(t))
        for start in range(0, max(coefficients.shape[1], 1), step):
            part = Expansion(self.inputs, self.degrees, coefficients[:, start : start + step])
            with untraced():
                values = part.fluctuation(jnp.asarray(t))
            yield np.asarray(values, np.float64)

    @explains_tracers
    def to_xarray(self, dims: Sequence[str] | None = None) -> "xarray.Dataset":
        """The statistics, Sobol indices and coefficients. `dims` names the axes of f."""
        import xarray

        dims = [dims] if isinstance(dims, str) else dims
        dims = tuple(f"dim_{k}" for k in range(len(self._shape))) if dims is None else tuple(dims)
        if len(dims) != len(self._shape):
            raise ValueError(f"`dims` must name each axis of the shape {self._shape}, not {dims}.")
        data: dict[str, Any] = {
            name: (dims, getattr(self, name))
            for name in ("mean", "variance", "std", "error_estimate")
        }
        if not are_correlated(self.inputs):
            sobol = self.sobol()
            data["sobol_first"] = ("input", *dims), np.asarray(sobol.first)
            data["sobol_total"] = ("input", *dims), np.asarray(sobol.total)
        data["coefficients"] = ("term", *dims), self.coefficients
        coords = {
            "input": np.array(list(self.inputs), str),
            "distribution": ("input", np.array(list(map(repr, self.inputs.values())), str)),
            "degrees": (("term", "input"), self.degrees),
        }
        return xarray.Dataset(data, coords, {"evaluations": self.evaluations})

    def _table(self) -> Table:
        rows = [
            ("mean", show(self.mean, 9)),
            ("std", show(self.std, 6)),
            ("error estimate", show(self.error_estimate, 2)),
            ("evaluations", " + ".join(f"{count:,}" for count in self.evaluations_per_function)),
        ]
        return Table(self._title, rows, notes=self._notes)


def load_surrogate(path: str | os.PathLike[str]) -> Surrogate:
    """The surrogate that `save` wrote. The file holds no code, so loading it runs none.

    Raises:
        ValueError: If the file is damaged, is no surrogate, or is from a newer jaxgb.
    """
    inputs, about, (degrees, coefficients, error) = files.read(path)
    expansion = Expansion(inputs, degrees, coefficients.reshape(len(degrees), -1))
    options = {name: about[name] for name in ("title", "notes", "converged")}
    return Surrogate(expansion, error.shape, error.ravel(), about["evaluations"], **options)
