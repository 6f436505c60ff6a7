import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import blurred_pulse, packet

import jaxgb as gb


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_field_is_drawn_with_its_window(ax):
    window = gb.Bump(1, 0.5)
    assert gb.plot.field(packet(), [1.2], time=1, eps=1 / 40, window=window, ax=ax) is ax
    (x, u), (_, weight) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(u, blurred_pulse(x - 1.2, 1 / 40), atol=2e-3)
    assert weight.max() == pytest.approx(1, abs=1e-4)


def test_the_caustic_is_drawn_on_the_evolute_of_the_front(ax):
    problem = packet(2, phase=lambda x, y: x[0] - x[1] ** 2)
    gb.plot.rays(problem, [1.0], time=1.5, window=gb.Box([(0, 1), (-1, 1)]), count=9, ax=ax)
    # The ray from height z meets its neighbour at height −4z³.
    heights = np.unique([line[0, 1] for line in ax.collections[-1].get_segments()])
    drawn = ax.lines[0].get_ydata()
    assert len(drawn) and abs(drawn[:, None] + 4 * heights**3).min(1).max() < 1e-6
    assert len(ax.patches) == 1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_speed_is_mapped(dim):
    problem = packet(dim, lambda x, y: y[0] + x[0] / 10)
    ax = gb.plot.speed(problem, [2], bounds=[(-1, 1)] * dim)
    values = ax.lines[0].get_ydata() if dim == 1 else ax.collections[0].get_array()[0]
    np.testing.assert_allclose(values, np.linspace(1.9, 2.1, len(values)))
    plt.close("all")


def test_the_speed_takes_its_region_as_the_other_plots_do(ax):
    problem, window = packet(2, lambda x, y: y[0] + x[0] / 10), gb.Box([(4, 6), (-1, 1)])
    gb.plot.speed(problem, [2], window=window, ax=ax)
    assert ax.get_xlim()[0] < problem.waves[0].support[0][0] and ax.get_xlim()[1] > 6
    assert len(ax.patches) == 1
    on_grid = gb.plot.speed(problem, [2], gb.Grid([(0, 3), (-1, 2)], 5))
    assert (on_grid.get_xlim(), on_grid.get_ylim()) == ((0, 3), (-1, 2))
    with pytest.raises(TypeError, match="Give `bounds`"):
        gb.plot.speed(gb.Problem(lambda x, y: 1.0, gb.Source((0, 0))), ())


def test_a_source_far_outside_the_region_is_not_drawn(ax):
    problem = gb.Problem(lambda x, y: 1.0, [gb.Source((0, 1)), gb.Source((-1, 1))])
    gb.plot.speed(problem, (), gb.Grid([(0.01, 2), (0, 2)], 5), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 1]]


def test_the_bars_are_the_sobol_indices_of_a_closed_form(ax):
    grid = gb.SparseGrid({"a": gb.Uniform(-1, 1), "b": gb.Uniform(-1, 1)}, 2)
    result = gb.collocate(lambda y: np.array([1, 1]) * y[0] + np.array([0, 1]) * y[0] * y[1], grid)
    gb.plot.sobol(result, ax, output=1)
    # a has the variance 1/3, and a·b has 1/9.
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], [0.75, 0, 1, 0.25], atol=1e-12
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    with pytest.raises(ValueError, match="`output` needs 1"):
        gb.plot.sobol(result)
    with pytest.raises(TypeError, match=r"the whole of `stats.sobol\(\)`"):
        gb.plot.sobol(result.sobol().first)


@pytest.mark.parametrize("name", ["regularity", "convergence"])
def test_a_part_of_a_report_is_refused_with_what_to_pass(name):
    with pytest.raises(TypeError, match=f"whole result of `gb.{name}`"):
        getattr(gb.plot, name)(np.ones(3))
