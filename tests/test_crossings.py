"""The manual's tables of what serves what. Each pair works, or is refused with the cure."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import packet
from measurements import distance, error, pekeris, point_source

import jaxgb as gb

MANUAL = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")
HEADER, _, *ROWS = (
    [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]]
    for line in re.search(r"\| Problem and observable.*?\n\n", MANUAL, re.S)[0].strip().splitlines()
)
WINDOW, TIMED = gb.Bump((1.2, 0), 0.5), {"time": 1, "eps": 1 / 40}
SOURCE = gb.Problem(lambda x, y: 1.0, gb.Source((0, 0)))
SEA, HEARD = pekeris(), gb.Bump((300, 50), 40)
X = np.linspace(-2, 2, 201)
ARRAY = gb.GriddedWave(np.exp(-5 * X**2) * np.cos(40 * X), spacing=0.02, origin=-2)


def loss(**options):
    return lambda **method: gb.transmission_loss(
        SEA, (), [(300, 50)], frequency=300, **options, **method
    )


CALLS = {
    "Wave, qoi": functools.partial(gb.qoi, packet(2), WINDOW, **TIMED),
    "Wave, field": functools.partial(gb.field, packet(), [1.2], [1.2], **TIMED),
    "GriddedWave, qoi": functools.partial(
        gb.qoi, gb.Problem(lambda x, y: 1.0, ARRAY), gb.Bump(1, 0.5), time=1
    ),
    "Wave and a wall, qoi": functools.partial(
        gb.qoi, packet(2).replace(boundaries=gb.Surface(-1.5)), WINDOW, **TIMED
    ),
    "Source, qoi": functools.partial(gb.qoi, SOURCE, WINDOW, frequency=5),
    "Source, traces": functools.partial(
        gb.traces, SOURCE, [(9, 0)], wavelet=gb.Ricker(1), times=np.arange(120) / 10
    ),
    "level sea, qoi": functools.partial(gb.qoi, SEA, HEARD, frequency=300),
    "level sea, transmission_loss": loss(),
    "level sea, incoherent loss": loss(coherent=False),
    "sloping sea, qoi": functools.partial(
        gb.qoi, pekeris(([0, 900], [100, 90])), HEARD, frequency=300
    ),
}


@pytest.mark.parametrize(
    ("row", "name", "cell"),
    [
        pytest.param(row, name, cell, marks=[pytest.mark.slow] * (cell != "no"))
        for row, *cells in ROWS
        for name, cell in zip(HEADER[1:], cells, strict=True)
    ],
)
def test_each_method_serves_what_the_manual_says(row, name, cell):
    if cell == "no":
        with pytest.raises(ValueError, match=r"(?i)use `(FrozenBeams|FullWave)\(\)`"):
            CALLS[row](method=getattr(gb, name)())
        return
    made = CALLS[row](**{} if cell == "default" else {"method": getattr(gb, name)()})
    assert type(made.method).__name__ == name if callable(made) else np.isfinite(made).all()


def mirror():
    """Lloyd's, with the speed and the source's depth as inputs, and the ways to two receivers."""
    walls = {"boundaries": gb.Surface(), "geometry": "cylindrical"}
    inputs = [gb.Uniform(1490, 1510), gb.Uniform(39, 41)]
    problem = gb.Problem(lambda x, y: y[0], gb.Source(lambda y: (0.0, y[1])), inputs, **walls)
    x = np.array([(200, 60), (150, 25.0)])
    return problem, x, [distance(x, (0, depth)) for depth in (40, -40)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["travel_times", "traces", "field", "arrivals"])
def test_measurements_work_in_float32(kind):
    with jax.enable_x64(False):
        (problem, x, ways), y = mirror(), jnp.array([1500.0, 40.0])
        if kind == "travel_times":
            value, slope = jax.jvp(gb.travel_times(problem, x), (y,), (jnp.array([1500.0, 0]),))
            np.testing.assert_allclose([value[0], -slope[0]], [ways[0] / 1500] * 2, rtol=1e-4)
        elif kind == "traces":
            times, wavelet = np.arange(0, 0.2, 1e-3), gb.Ricker(100)
            direct, ghost = (
                wavelet(times - r[:, None] / 1500) / (4 * np.pi * r[:, None]) for r in ways
            )
            assert (
                error(gb.traces(problem, x, wavelet=wavelet, times=times)(y)[0], direct - ghost)
                < 0.02
            )
        elif kind == "field":
            u = jax.vmap(lambda y: gb.field(problem, y, x, frequency=150))(y[None])[0]
            assert (
                error(u, point_source(np.pi / 5, ways[0]) - point_source(np.pi / 5, ways[1])) < 0.02
            )
        else:
            found = gb.arrivals(problem, y, [*x, (0, 90)], frequency=150).isel(source=0)
            ways = np.r_[np.transpose(ways), [[50, 130]]]
            np.testing.assert_allclose(found["delay"], ways / 1500, rtol=1e-5)
            np.testing.assert_allclose(found["amplitude"], [1, -1] / (4 * np.pi * ways), rtol=1e-3)


def test_what_no_study_serves_is_refused():
    problem, x, _ = mirror()
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda y: gb.arrivals(problem, y, x, frequency=150))(jnp.array([1500.0, 40]))
    with pytest.raises(ValueError, match="no model error"):
        gb.model_error(gb.travel_times(problem, x), [1500, 40])
