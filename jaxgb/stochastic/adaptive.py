"""Dimension-adaptive collocation, after Gerstner and Griebel.

A `Refinement` holds the interpolant as a sum of surpluses: the corrections that each multi-index of
levels adds. This module decides which indices to refine, and when to stop. Each round estimates the
error from the active (not yet refined) surpluses, and refines those that gain most per point. Once
the estimate is small enough, a few probes, which are points off the grid, must confirm it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.distributions import Inputs
from ..model.inputs import as_inputs, varying
from ..runtime.checks import explains_tracers, integer, positive, warn
from .evaluations import Evaluations, StorePath
from .grid import PerInput
from .index_sets import Index
from .refinement import Refinement
from .rules import Growth, Nodes, Rule, check_resolution, choose_rules
from .sampling import draw, sobol_points
from .surrogate import Surrogate

# The limit on evaluations if only `tol` is given, so that a rough f cannot refine forever.
_DEFAULT_BUDGET = 10_000
# A few probes cost little, and show what the surpluses miss, such as a term that is 0 on the grid.
_PROBE_COUNT = 8
# Up to this many inputs, every pair is tried together at the start, for 2N² points.
_MAX_INPUTS_FOR_ALL_PAIRS = 6
# The smallest tolerance, in rounding errors of f's values, below which no refinement gains.
_MIN_TOL_IN_EPS = 4
# A rounding error above this is not that of double precision, so turning that on would help.
_MAX_DOUBLE_PRECISION_EPS = 1e-10
# An entry of f that is zero but for rounding errors has no relative accuracy to reach. So its
# scale is at least this fraction of the largest entry's.
_MIN_RELATIVE_SCALE = 1e-10
# One batch refines about this fraction of the error at most, so that the next can use its results.
_MAX_BATCH_ERROR_FRACTION = 1 / 3
# The active surpluses only estimate the error, so the probes' may be this many times their norm.
_PROBE_SAFETY_FACTOR = 2
# The probes also tolerate this many rounding errors, which evaluating the interpolant can make.
_PROBE_NOISE_IN_EPS = 64


@explains_tracers
def collocate_adaptive(
    f: Callable[..., Any],
    inputs: Any,
    *,
    tol: float | None = None,
    budget: int | None = None,
    nodes: PerInput[Nodes] = None,
    growth: PerInput[Growth] = None,
    store: StorePath = None,
    progress: bool | None = None,
) -> Surrogate:
    """Interpolate f on a sparse grid that grows where f needs it.

    Before it stops, it compares the interpolant with f at 8 points off the grid, which show what
    the surpluses miss. These count among the evaluations. No point is evaluated twice.

    Args:
        f: A JAX function of the vector y, of any output shape, real or complex.
        inputs: A list of distributions, or a dict of named ones.
        tol: Stop when, for each entry of f, the error estimate is at most tol·max(|mean|, std) and
            the last surpluses hold at most the fraction `tol` of the variance. The surrogate's
            values are then good to about √tol·std, and mostly better.
        budget: The maximum number of evaluations, by default 10,000. If they do not suffice for
            `tol`, a warning says so and `.converged` is False. Give `tol`, `budget` or both.
        nodes: As in `SparseGrid`, but the default on unbounded inputs is "leja".
        growth: As in `SparseGrid`, but the default for Leja nodes is "odd".
        store: A file that keeps finished evaluations, so that none is done twice.
        progress: Whether to show a progress bar. By default, long work shows one.

    Returns:
        The interpolant, with its statistics.
    """
    if tol is None and budget is None:
        raise TypeError("Give `tol` (a relative error), `budget` (a number of points) or both.")
    inputs = as_inputs(inputs)
    tol = None if tol is None else positive("tol", tol)
    rules = choose_rules(inputs, nodes, growth, adaptive=True)
    if any(rule.lookback > 1 for rule in rules):
        raise ValueError(
            'With growth="linear", a new Leja or Clenshaw-Curtis node may leave the mean '
            'unchanged, which looks like convergence. Use growth="odd".'
        )
    probes = _probe_points(inputs)
    budget = _check_budget(budget, rules, len(probes))
    check_resolution(inputs)

    evaluations = Evaluations(f, store, progress)
    grid = Refinement(evaluations, inputs, rules)
    # The grid has now evaluated its centre, so the precision of f is known.
    target = _target_error(tol, evaluations.eps)
    # The probes come first, so that the budget counts them.
    evaluations(probes)
    initial_rounds = 2 if sum(varying(inputs)) <= _MAX_INPUTS_FOR_ALL_PAIRS else 1
    for _ in range(initial_rounds):
        _refine(grid, evaluations, list(grid.active), budget=budget, batch_size=np.inf)
    converged, error, estimate = _refine_to_target(
        grid, evaluations, probes, target=target, budget=budget
    )

    notes = []
    if tol is not None and not converged:
        relative_error = max(estimate.relative_error, np.max(error / estimate.scale))
        if estimate.relative_error <= target or not any(map(grid.exhausted, grid.active)):
            cure = "Raise `budget` or `tol`."
        else:
            cure = "An input's finest rule is too coarse."
        notes.append(
            f"tol = {tol:g} was not reached in {len(evaluations):,} evaluations: the relative "
            f"error is about {relative_error:.1g}. {cure} If f is noisy or not smooth, use "
            "`monte_carlo`."
        )
        warn(notes[0])
    return Surrogate(
        grid.expansion(),
        shape=evaluations.shape,
        error=error + evaluations.eps * np.abs(grid.mean),
        evaluations=[len(evaluations)],
        title="Collocation on an adaptive sparse grid",
        notes=notes,
        converged=None if tol is None else converged,
    )


def _probe_points(inputs: Inputs) -> Float[np.ndarray, "probe N"]:
    """Return fixed, well spread samples of the inputs, or none if no input varies."""
    points = draw(inputs, sobol_points(len(inputs), _PROBE_COUNT, np.random.default_rng(0)))
    return points if any(varying(inputs)) else points[:0]


def _check_budget(budget: int | None, rules: Sequence[Rule], probe_count: int) -> int:
    """Return the budget, which must cover the centre, level 1 of each input, and the probes."""
    min_budget = 1 + sum(rule.new_nodes(1) for rule in rules if not rule.fixed) + probe_count
    if budget is None:
        return max(_DEFAULT_BUDGET, min_budget)
    return integer("budget", budget, min_budget)


def _target_error(tol: float | None, eps: float) -> float:
    """Return the relative error at which to stop: `tol`, or else the smallest that f allows."""
    min_tol = _MIN_TOL_IN_EPS * eps
    if tol is None:
        return min_tol
    if tol < min_tol:
        cure = "Raise it"
        if eps > _MAX_DOUBLE_PRECISION_EPS:
            cure += ', or call `jax.config.update("jax_enable_x64", True)`'
        raise ValueError(f"`tol` = {tol:g} is below the rounding of f's values. {cure}.")
    return tol


class _ErrorEstimate(NamedTuple):
    """The error of the interpolant, as its active surpluses show it.

    Attributes:
        mean_error: The absolute error of the mean.
        norm: The root of the sum of the surpluses' squared norms.
        scale: The size of each entry of f, against which its errors are measured.
        relative_error: The largest relative error of a mean or a variance, to compare with `tol`.
        scores: The largest contribution of each active index to such a relative error.
    """

    mean_error: Float[np.ndarray, " out"]
    norm: Float[np.ndarray, " out"]
    scale: Float[np.ndarray, " out"]
    relative_error: float
    scores: Float[np.ndarray, " active"]


def _refine_to_target(
    grid: Refinement,
    evaluations: Evaluations,
    probes: Float[np.ndarray, "probe N"],
    *,
    target: float,
    budget: int,
) -> tuple[bool, Float[np.ndarray, " out"], _ErrorEstimate]:
    """Refine the grid until its relative error is at most `target`, or it can grow no further.

    Returns:
        Whether it converged; the absolute error of the mean, with what the probes add to it; and
        the last estimate from the surpluses.
    """
    while True:
        estimate = _estimate_error(grid, target)
        if estimate.relative_error > target:
            candidates, batch_size = _most_profitable(grid, estimate, target)
        elif _probe_misfit(grid, evaluations, probes, estimate=estimate, target=target).any():
            # The surpluses give no hint of where to look, so take the lowest levels.
            candidates = _lowest_active(grid)
            batch_size = len(candidates)
        else:
            return True, estimate.mean_error, estimate
        if not _refine(grid, evaluations, candidates, budget=budget, batch_size=batch_size):
            misfit = _probe_misfit(grid, evaluations, probes, estimate=estimate, target=target)
            return False, estimate.mean_error + misfit, estimate


def _estimate_error(grid: Refinement, target: float) -> _ErrorEstimate:
    active = grid.active
    variance = grid.variance
    shape = (len(active), len(variance))
    mean_errors = np.reshape([grid.remainder(index) for index in active], shape)
    squared_norms = np.reshape([grid.surpluses[index].norm for index in active], shape) ** 2

    scale = np.maximum(np.abs(grid.mean), np.sqrt(variance))
    min_scale = _MIN_RELATIVE_SCALE * scale.max()
    scale = np.maximum(scale, 1.0 if min_scale == 0 else min_scale)
    # The variance's error is norm²/(variance + target·scale²). The second term lets an f that is
    # nearly constant converge.
    variance_errors = squared_norms / scale / (variance / scale + target * scale)
    # The axes are (mean or variance, active index, entry of f).
    relative_errors = np.stack([mean_errors / scale, variance_errors])
    return _ErrorEstimate(
        mean_error=mean_errors.sum(0),
        norm=np.sqrt(squared_norms.sum(0)),
        scale=scale,
        relative_error=float(relative_errors.sum(1).max()),
        scores=relative_errors.max((0, 2)),
    )


def _most_profitable(
    grid: Refinement, estimate: _ErrorEstimate, target: float
) -> tuple[list[Index], int]:
    """Return the active indices by descending gain per point, and how many of them make a batch."""
    active = list(grid.active)
    scores = estimate.scores
    exhausted = np.array([grid.exhausted(index) for index in active])
    # If most of the error is where the rules have no finer level, more points would be wasted.
    if scores[exhausted].sum() > max(target, scores[~exhausted].sum()):
        return [], 0
    profits = scores / [grid.surpluses[index].cost for index in active]
    # Rounding keeps the order of symmetric inputs from depending on the last bits.
    by_profit = np.argsort(-profits.astype(np.float32), kind="stable")
    order = [k for k in by_profit if not exhausted[k] and profits[k] > 0]
    # A batch removes no more of the error than it takes to reach the target.
    fraction = min(_MAX_BATCH_ERROR_FRACTION, 1 - target / estimate.relative_error)
    batch_size = 1 + int(np.searchsorted(scores[order].cumsum(), fraction * scores.sum()))
    return [active[k] for k in order], batch_size


def _lowest_active(grid: Refinement) -> list[Index]:
    """Return the active indices whose levels have the smallest sum."""
    total_levels = {index: sum(level for _, level in index) for index in grid.active}
    lowest = min(total_levels.values())
    return [index for index, total in total_levels.items() if total == lowest]


def _refine(
    grid: Refinement,
    evaluations: Evaluations,
    candidates: list[Index],
    *,
    budget: int,
    batch_size: float,
) -> bool:
    """Refine the first `batch_size` candidates that fit the budget, and return whether any did."""
    refined: set[Index] = set()
    new_points: dict[Index, np.ndarray] = {}
    # The points that this batch will evaluate, each as its bytes.
    pending: set[bytes] = set()
    for index in candidates:
        if len(refined) >= batch_size:
            break
        if grid.exhausted(index):
            continue
        successors = grid.successors(index, refined, planned=new_points)
        points = {successor: grid.points(successor) for successor in successors}
        unknown = {y.tobytes() for block in points.values() for y in block if y not in evaluations}
        needed = unknown - pending
        if len(evaluations) + len(pending) + len(needed) <= budget:
            refined.add(index)
            new_points |= points
            pending |= needed
    grid.grow(refined, new_points)
    return bool(refined)


def _probe_misfit(
    grid: Refinement,
    evaluations: Evaluations,
    probes: Float[np.ndarray, "probe N"],
    *,
    estimate: _ErrorEstimate,
    target: float,
) -> Float[np.ndarray, " out"]:
    """Return the interpolant's RMS error at the probes, or 0 where the surpluses explain it."""
    if len(probes) == 0:
        return np.zeros_like(estimate.scale)
    errors = np.asarray(grid.expansion()(jnp.asarray(probes))) - evaluations(probes)
    misfit = np.sqrt(np.mean(np.abs(errors) ** 2, axis=0))
    tolerance = max(target, _PROBE_NOISE_IN_EPS * evaluations.eps) * estimate.scale
    is_unexplained = misfit > _PROBE_SAFETY_FACTOR * estimate.norm + tolerance
    return misfit * is_unexplained
