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
