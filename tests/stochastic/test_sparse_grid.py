import itertools
import math
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from jaxgb.model.distributions import Beta, LogNormal, Normal, Uniform
from jaxgb.stochastic.grid import SparseGrid

_LINES = (Path(__file__).parents[1] / "data" / "tasmanian.csv").read_text().splitlines()
UNIT = Uniform(0, 1)


@pytest.mark.parametrize("case", [line for line in _LINES if not line.startswith("#")])
def test_matches_tasmanian(case):
    width, level, rule, index_set, count, mean = case.split(",")
    inputs = [Normal(0, 1) if rule == "gauss-hermite" else UNIT] * int(width)
    nodes = "gauss" if rule.startswith("gauss") else "clenshaw_curtis"
    grid = SparseGrid(inputs, int(level), index_set=index_set, nodes=nodes)
    values = np.exp(-((grid.points - 0.3) ** 2) @ (1 / np.arange(1, int(width) + 1)))
    assert grid.points.shape == (int(count), int(width))
    assert grid.weights @ values == pytest.approx(float(mean), abs=1e-10, rel=0)


@given(
    st.lists(st.sampled_from([1, 1.5, 2, 3]), min_size=1, max_size=3),
    st.integers(0, 5),
    st.sampled_from(["total_degree", "hyperbolic_cross", "full_tensor"]),
)
def test_anisotropic_sets_integrate_their_own_monomials(costs, level, index_set):
    grid = SparseGrid(
        [UNIT] * len(costs), level, index_set=index_set, nodes="leja", anisotropy=costs
    )
    a = np.array(costs) / min(costs)
    size = {
        "total_degree": lambda j: a @ j,
        "hyperbolic_cross": lambda j: np.prod((j + 1) ** a) - 1,
        "full_tensor": lambda j: max(a * j),
    }[index_set]
    box = np.array(list(itertools.product(range(level + 1), repeat=len(a))))
    members = [j for j in box if size(j) <= level + 1e-9]
    assert len(grid) == len(members)
    for j in members:
        found = grid.weights @ np.prod(grid.points ** j[None], axis=1)
        assert found == pytest.approx(1 / np.prod(j + 1), rel=1e-10)


@pytest.mark.parametrize("growth", ["linear", "odd", "nested"])
@pytest.mark.parametrize("nodes", ["clenshaw_curtis", "gauss", "leja"])
def test_every_rule_integrates_polynomials(nodes, growth):
    grid = SparseGrid([Beta(2, 5), Beta(0.6, 0.6), UNIT], 4, nodes=nodes, growth=growth)
    a, b, _ = grid.points.T
    assert grid.weights @ (a**2 * b**2) == pytest.approx(3 / 28 * 4 / 11, rel=1e-12)
    assert len(np.unique(grid.points.round(10), axis=0)) == len(grid)


@pytest.mark.parametrize("nodes", [None, "gauss", "leja"])
@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(0.5, scale=3),
        stats.expon(2),
        stats.laplace(1, 2),
        stats.triang(0.3, 1, 2),
        stats.arcsine(),
        stats.truncnorm(-1, 3),
        stats.gumbel_r(),
    ],
    ids=lambda law: law.dist.name,
)
def test_scipy_laws_have_their_moments(law, nodes):
    grid = SparseGrid(law, 4, nodes=nodes)
    found = [grid.weights @ grid.points[:, 0] ** k for k in range(5)]
    np.testing.assert_allclose(found, [law.moment(k) for k in range(5)], rtol=1e-7)


def test_numerical_gauss_rule_is_laguerre():
    grid, (nodes, weights) = SparseGrid(stats.gamma(3), 40), special.roots_genlaguerre(41, 2)
    order = np.argsort(grid.points[:, 0])
    np.testing.assert_allclose(grid.points[order, 0], nodes, rtol=1e-9)
    np.testing.assert_allclose(grid.weights[order], weights / 2, rtol=1e-8)


def test_heavy_tails_converge():
    grid = SparseGrid([LogNormal(0, 0.5), stats.t(7)], 15, index_set="full_tensor")
    assert grid.weights @ np.sqrt(grid.points[:, 0]) == pytest.approx(math.exp(1 / 32), rel=1e-12)
    assert grid.weights @ grid.points[:, 1] ** 2 == pytest.approx(7 / 5, rel=1e-6)


def test_leja_nodes_maximise_their_product():
    uniform = SparseGrid(Uniform(-1, 1), 3, nodes="leja").points[:, 0]
    np.testing.assert_allclose(uniform, [0, -1, 1, -(3**-0.5)], atol=1e-5)
    normal = SparseGrid(Normal(0, 1), 1, nodes="leja").points[:, 0]
    np.testing.assert_allclose(normal, [0, -(2**0.5)], atol=1e-5)


@pytest.mark.parametrize("nodes", ["clenshaw_curtis", "leja"])
def test_nested_points_are_bit_identical_across_levels(nodes):
    inputs = [Uniform(0.1, 0.7), stats.triang(0.2)]
    levels = (2, 3, 7) if nodes == "clenshaw_curtis" else (2, 8, 12)
    sets = [{y.tobytes() for y in SparseGrid(inputs, k, nodes=nodes).points} for k in levels]
    assert sets[0] < sets[1] < sets[2]


def test_only_equal_nodes_are_merged():
    for law in Uniform(3e-9, 5e-9), Normal(1e6, 0.1), stats.logistic(3, 2):
        assert len(SparseGrid(law, 4, nodes="gauss")) == 5
        # Of the 30 points of its tensor grids, only the centres of the 3 x 1 and 1 x 3 coincide.
        assert len(SparseGrid([law] * 2, 3, nodes="gauss")) == 29


def test_no_inputs_give_one_point():
    for index_set in "total_degree", "full_tensor":
        grid = SparseGrid([], 3, index_set=index_set)
        assert grid.points.shape == (1, 0) and grid.weights.tolist() == [1]
        assert "1 point" in repr(grid)


def test_many_inputs_cost_no_power_of_two():
    assert len(SparseGrid([UNIT] * 500, 1)) == 1001


def test_a_huge_grid_is_refused_at_once_with_its_count():
    # The coefficients of (1 + 2x + 2x² + 4x³ + ...)^N count the points that each level adds.
    series = np.array([1], object)
    for _ in range(100):
        series = np.convolve(series, np.array([1, 2, 2, 4, 8, 16, 32, 64, 128], object))[:9]
    start = time.process_time()
    with pytest.raises(MemoryError, match=f"{series.sum():,} points"):
        SparseGrid([UNIT] * 100, 8)
    with pytest.raises(MemoryError, match=f"{5**20:,} points"):
        SparseGrid([UNIT] * 20, 2, index_set="full_tensor")
    with pytest.raises(MemoryError, match="points"):
        SparseGrid([UNIT] * 60, 20, anisotropy=np.sqrt(np.linspace(1, 2, 60)))
    assert time.process_time() - start < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": "clenshaw_curtis"}, 'bounded input.*\'b\'.*"gauss".*"leja"'),
        ({"nodes": "chebyshev"}, "`nodes` must be one of"),
        ({"growth": "fast"}, "`growth` must be one of"),
        ({"index_set": "smolyak"}, "`index_set` must be one of"),
        ({"anisotropy": [1]}, "has 1 entries"),
        ({"anisotropy": [1, 0]}, "positive"),
        ({"anisotropy": {"c": 2}}, "names"),
        ({"level": -1}, "at least 0"),
        ({"level": 2.5}, "integer"),
        ({"level": 8, "growth": "nested"}, "257 nodes along input 'b'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseGrid({"a": UNIT, "b": Normal(0, 1)}, **{"level": 2, **options})
