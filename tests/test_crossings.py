"""The manual's tables of what serves what. Each pair works, or is refused with the cure."""

import contextlib
import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import packet
from features import TOL, Y, exact, observable
from measurements import distance, error, pekeris
from processes import run

import jaxgb as gb

MANUAL = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8")


def cells(title):
    """The row's name, the column's and the entry, for each cell of the table with this title."""
    lines = re.search(rf"\| {title} \|.*?\n\n", MANUAL, re.S)[0].strip().splitlines()
    header, _, *rows = (
        [cell.strip().replace("`", "") for cell in line.split("|")[1:-1]] for line in lines
    )
    return [
        pytest.param(row, name, cell, marks=[pytest.mark.slow] * (cell != "no"))
        for row, *entries in rows
        for name, cell in zip(header[1:], entries, strict=True)
    ]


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
    "Wave and a boundary, qoi": functools.partial(
        gb.qoi, packet(2, inputs=[1.2]).replace(boundaries=gb.Surface(-1.5)), WINDOW, **TIMED
    ),
    "Source, qoi": functools.partial(gb.qoi, SOURCE, WINDOW, frequency=5),
    "Source, traces": functools.partial(
        gb.traces, SOURCE, [(9, 0)], wavelet=gb.Ricker(1), times=np.arange(120) / 10
    ),
    "range-independent sea, qoi": functools.partial(gb.qoi, SEA, HEARD, frequency=300),
    "range-independent sea, transmission_loss": loss(),
    "range-independent sea, receiver_loss": functools.partial(
        gb.receiver_loss, SEA, [(300, 50)], frequency=300
    ),
    "range-independent sea, incoherent loss": loss(coherent=False),
    "sloping sea, qoi": functools.partial(
        gb.qoi, pekeris(([0, 900], [100, 90])), HEARD, frequency=300
    ),
}


@pytest.mark.parametrize(("row", "name", "cell"), cells("Problem and observable"))
def test_each_method_serves_what_the_manual_says(row, name, cell):
    if cell == "no":
        with pytest.raises(ValueError, match=r"(?i)use `(FrozenBeams|FullWave)\(\)`"):
            CALLS[row](method=getattr(gb, name)())
        return
    made = CALLS[row](**{} if cell == "default" else {"method": getattr(gb, name)()})
    assert type(made.method).__name__ == name if callable(made) else np.isfinite(made).all()


def mirror():
    """Lloyd's, with a receiver on the axis too, and the ways to them from the source's images."""
    walls = {"boundaries": gb.Surface(), "geometry": "cylindrical"}
    problem = gb.Problem(lambda x, y: y[0], gb.Source((0, 40)), [1500], **walls)
    x = np.array([(200, 60), (150, 25.0), (0, 190)])
    return problem, x, np.array([distance(x, (0, depth)) for depth in (40, -40)])


def arrivals(y):
    problem, x, _ = mirror()
    return gb.arrivals(problem, y, x, frequency=150).isel(source=0)


def transformations(name, folder):
    """In float32, unless this is their refusal."""
    if name == "arrivals":
        return jax.jit(arrivals)(jnp.array([1500.0]))
    weights, steps = np.sign(exact(name, Y)), 1e-6 * np.eye(2)
    with jax.enable_x64(False):
        f = observable(name)
        total = jax.value_and_grad(lambda y: jnp.sum(weights * f(y)))
        [value], [gradient] = jax.jit(jax.vmap(total))(jnp.array([Y]))
    slopes = [np.sum(weights * (exact(name, Y + h) - exact(name, Y - h))) / 2e-6 for h in steps]
    assert value.dtype == np.float32
    assert value == pytest.approx(abs(exact(name, Y)).sum(), rel=TOL)
    assert error(gradient, slopes) < 3 * TOL


def second_derivative(name, folder):
    if name == "arrivals":
        return gb.derivatives(arrivals, [1500], [1], 2)
    found = gb.derivatives(observable(name), Y, direction := np.array([1.0, 3]), 2)
    low, middle, high = (exact(name, Y + k * 1e-4 * direction) for k in (-1, 0, 1))
    wanted = middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8
    assert max(map(error, found, wanted)) < 3 * TOL


def studies(name, folder):
    if name == "arrivals":
        return gb.collocate(arrivals, gb.SparseGrid([gb.Uniform(1490, 1510)], 1))
    assert run(["features.py", name, folder], devices=3) == ["3\n"]


def model_error(name, folder):
    """Beams are all but exact by a soft wall, so this is a check of the judge too."""
    problem, x, _ = mirror()
    calls = {
        "qoi": lambda: gb.qoi(problem, gb.Bump(x[0], 20), frequency=150),
        "traces": lambda: gb.traces(problem, x, wavelet=gb.Ricker(100), times=np.arange(200) / 1e3),
        "receiver_loss": lambda: gb.receiver_loss(problem, x, frequency=150),
        "travel_times": lambda: gb.travel_times(problem, x),
    }
    found = gb.model_error(calls.get(name, lambda: arrivals)(), [1500])
    assert found.method == gb.FullWave() and 0 < found.relative < 2 * TOL


FEATURES = {
    "jit, vmap and grad, also in float32": transformations,
    "derivatives": second_derivative,
    "statistics, calibrate, a store and several devices": studies,
    "model_error": model_error,
}


@pytest.mark.parametrize(("row", "name", "cell"), cells("Feature"))
def test_each_observable_has_the_features_that_the_manual_says(row, name, cell, tmp_path):
    cures = "Call it outside them|no model error|must be an observable"
    refused = pytest.raises((TypeError, ValueError), match=cures)
    with refused if cell == "no" else contextlib.nullcontext():
        FEATURES[row](name, tmp_path)


@pytest.mark.slow
def test_arrivals_work_in_float32():
    with jax.enable_x64(False):
        found, ways = arrivals([1500]), mirror()[2].T
    np.testing.assert_allclose(found["delay"], ways / 1500, rtol=1e-5)
    np.testing.assert_allclose(found["amplitude"], [1, -1] / (4 * np.pi * ways), rtol=1e-3)
