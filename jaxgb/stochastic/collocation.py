"""Stochastic collocation on given grids, of one function or of a ladder of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..model.inputs import varying
from ..runtime.batches import Batched, Evaluator
from ..runtime.checks import concrete, warn
from ..runtime.memory import require_memory
from ..runtime.store import numbered
from .evaluations import Evaluations, StorePath, widen
from .expansion import Expansion
from .grid import SparseGrid, as_index
from .index_sets import Index
from .rules import check_resolution
from .surrogate import Surrogate
from .tensors import Tensors

# With this margin, the error estimate is too small no more often than the plain sum of the last
# corrections, on Genz's families. A slower decay than the second says little, and is not summed.
_ERROR_MARGIN, _SLOWEST_DECAY = 1.25, 0.5
# Below this level, the mean rate is mostly that of the first correction, which says little.
_LEAST_LEVEL = 3
# With an error of the mean above this share of the spread, a dozen samples would do better.
_UNCONVERGED = 0.3


def collocate(
    f: Callable[..., Any],
    grid: SparseGrid,
    *,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """The interpolant of f on a sparse grid, with its statistics.

    The error estimate is free on nested nodes. On others it needs the points of the next coarser
    tensor grids, so `evaluations` may exceed the size of the grid.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex. The mean and the
            spread are differentiable in a value that it closes over.
        grid: The points, and the inputs.
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a bar. By default, long work does.

    Raises:
        EvaluationError: If a value is NaN or infinite. It names the point, and holds the others.
    """
    _check_grid(grid)
    title = f"Collocation on a sparse grid of level {grid.level}"
    function = Evaluations(f, store, progress)
    if function.evaluate.is_traced(len(grid.inputs)):
        return _traced(function.evaluate, grid, title)
    stats = _telescope([function], [grid], title)
    error, spread = np.max(stats.error_estimate), np.max(stats.std)
    rough = f._roughness if isinstance(f, Batched) else ""
    # At level 1, the estimate is the whole change from the value at the centre.
    if rough and grid.level > 1 and np.inf > error > _UNCONVERGED * spread > 0:
        warn(
            f"The grid has not converged: its error estimate is {error:.2g}, beside a spread of "
            f"{spread:.2g}. {rough} Use `monte_carlo`, or raise the level."
        )
    return stats


def _traced(evaluate: Evaluator, grid: SparseGrid, title: str) -> Surrogate:
    """The same for an f that closes over a tracer. The coefficients are linear in the values."""
    check_resolution(grid.inputs)
    plan, tensors = _lay_out(grid)
    count = len(tensors.points)
    require_memory(32 * count**2, f"Tracing {count:,} points", "Lower the level.", host=True)
    degrees, matrix = tensors.expand(plan.coefficients, np.eye(count))
    linear = Expansion.sum([Expansion(grid.inputs, degrees, matrix)])
    shape = (values := evaluate.with_derivatives(tensors.points)).shape[1:]
    offset = jax.lax.stop_gradient((values := values.reshape(count, -1))[:1])
    terms = jnp.dot(linear.coefficients, values - offset, precision="highest").at[:1].add(offset)
    error = np.full(values.shape[1], np.inf)
    if (known := concrete(values)) is not None and not _unresolved(grid):
        known = widen(known - known[:1])
        std = np.linalg.norm(np.asarray(linear.coefficients)[1:] @ known, axis=0)
        error = plan.error(tensors.means(known), std)
    return Surrogate(
        Expansion(grid.inputs, linear.degrees, cast(Any, terms)), shape, error, [count], title=title
    )


def multifidelity(
    models: Sequence[tuple[Callable[..., Any], SparseGrid]],
    *,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """A surrogate of the last function, as I₀[f₀] + I₁[f₁ − f₀] + I₂[f₂ − f₁] + ...

    Args:
        models: Pairs (f, grid), from the cheapest function on the finest grid to the most exact
            on the coarsest. Each difference is interpolated on the grid of its later function.
        store: A path such as "runs.db", which gives the files "runs.0.db", "runs.1.db", ...
        progress: Whether to show bars. By default, long work does.
    """
    pairs = list(models) if isinstance(models, Sequence | zip) else []
    if not pairs or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs):
        raise TypeError(f"`models` must be a list of pairs (f, grid), but it is {models!r}.")
    grids = [grid for _, grid in pairs]
    for grid in grids:
        _check_grid(grid)
        if repr(grid.inputs) != repr(grids[0].inputs):
            raise ValueError(
                f"The grids must share their inputs, but have {grids[0].inputs} and {grid.inputs}."
            )
    functions = [Evaluations(f, numbered(store, k), progress) for k, (f, _) in enumerate(pairs)]
    # One value of each shows a mismatch before the long work.
    for function, grid in zip(functions, grids, strict=True):
        function(grid.points[:1])
    if len(set(shapes := [function.shape for function in functions])) > 1:
        raise ValueError(f"The functions must return one shape, but they return {shapes}.")
    return _telescope(functions, grids, f"Collocation of {len(pairs)} fidelities")


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, SparseGrid):
        raise TypeError(f"`grid` must be a `SparseGrid(inputs, level)`, but it is {grid!r}.")


def _telescope(functions: list[Evaluations], grids: list[SparseGrid], title: str) -> Surrogate:
    check_resolution(grids[0].inputs)
    parts, errors, notes = [], [], []
    for k, (function, grid) in enumerate(zip(functions, grids, strict=True)):
        plan, tensors = _lay_out(grid)
        values, weights = function(tensors.points), np.abs(tensors.weights(plan.coefficients))
        rounding = function.eps * (weights @ np.abs(values))
        if k:
            values = values - functions[k - 1](tensors.points)
        # Without its offset, a large mean leaves no rounding errors in the variance.
        offset = values[weights.argmax()].copy()
        values -= offset
        degrees, terms = tensors.expand(plan.coefficients, values)
        terms[0] += offset
        parts.append(Expansion(grid.inputs, degrees, terms))
        errors.append(plan.error(tensors.means(values), _spread(parts[-1])) + rounding)
        if grid.inputs and len(values) > 1 and not values.any() and k == 0:
            notes.append(
                "f has one value on the whole grid. If it is not constant, raise the level."
            )
        if blind := _unresolved(grid):
            errors.append(np.full_like(rounding, np.inf))
            notes.append(
                f"There is no error estimate: level {grid.level} has too few nodes along "
                f"{', '.join(blind)} to compare with a coarser rule. Raise the level."
            )
    counts, shape = [len(function) for function in functions], functions[0].shape
    error = np.sum(errors, axis=0)
    return Surrogate(Expansion.sum(parts), shape, error, counts, title=title, notes=notes)


def _unresolved(grid: SparseGrid) -> list[str]:
    rows = zip(grid.inputs, grid._rules, grid._shape.tops, strict=True)
    return [name for name, rule, top in rows if top < rule.lookback]


class _Plan(NamedTuple):
    """The tensor grids to evaluate, and how their means give the last corrections to the mean.

    `share` is the part of the grid's levels that those corrections span, or 0 if that is unknown.
    """

    indices: list[Index]
    coefficients: Int[np.ndarray, " index"]
    corrections: Callable[[Float[np.ndarray, "index out"]], Float[np.ndarray, "last out"]]
    share: float = 0.0

    def error(
        self, means: Float[np.ndarray, "index out"], std: Float[np.ndarray, " out"]
    ) -> Float[np.ndarray, " out"]:
        """The corrections still to come, as a geometric series: Σ|last|·ρ/(1 − ρ).

        ρ is their mean rate of decay so far, from the size `std` to that of the last ones. Sizes
        are added, since the signed sum, the change from the level before, can cancel by chance.
        """
        last = self.corrections(means)
        if not self.share:
            return abs(last).sum(0)
        size = np.maximum(np.linalg.norm(last, axis=0), abs(last.sum(0)))
        rate = np.divide(size, std, out=np.ones_like(size), where=size < std) ** self.share
        return _ERROR_MARGIN * abs(last).sum(0) * rate / (1 - np.minimum(rate, _SLOWEST_DECAY))


def _lay_out(grid: SparseGrid) -> tuple[_Plan, Tensors]:
    plan = _full_plan(grid) if grid._set is None else _sparse_plan(grid)
    return plan, Tensors(grid.inputs, grid._rules, plan.indices)


def _spread(part: Expansion) -> Float[np.ndarray, " out"]:
    return np.linalg.norm(np.asarray(part.coefficients)[1:], axis=0)


def _sparse_plan(grid: SparseGrid) -> _Plan:
    lower = grid._set
    assert lower is not None
    coefficients = lower.coefficients()
    rim = lower.rim([rule.lookback for rule in grid._rules]) & (not _unresolved(grid))
    kept = np.flatnonzero(lower.beneath(rim) | (coefficients != 0))

    def corrections(means: np.ndarray) -> np.ndarray:
        table = np.zeros((len(rim), means.shape[1]), means.dtype)
        table[kept] = means
        return lower.surpluses(table)[rim]

    share = max((rule.lookback for rule in grid._rules), default=0) / max(grid.level, 1)
    share *= grid._shape.kind == "total_degree" and grid.level >= _LEAST_LEVEL
    return _Plan([lower.indices[k] for k in kept], coefficients[kept], corrections, share)


def _full_plan(grid: SparseGrid) -> _Plan:
    """Coarsen each nested input alone, which is free, and all the others at once."""
    tops, rules = np.array(grid._shape.tops, int), grid._rules
    nested = np.array([rule.nested for rule in rules], bool)
    varies = np.array(varying(grid.inputs), bool)
    moves = [*np.eye(len(rules), dtype=int)[nested & varies], (~nested & varies) * 1]
    lowered = [
        tops - step * move
        for move in ([] if _unresolved(grid) else moves)
        for step in range(1, 1 + max((rules[n].lookback for n in np.flatnonzero(move)), default=0))
    ]
    indices = [as_index(levels.tolist()) for levels in [tops, *lowered]]
    return _Plan(indices, (np.arange(len(indices)) == 0) * 1, lambda means: means[1:] - means[0])
