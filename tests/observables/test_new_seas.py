"""What a source compiles, and how often its rays are traced: counted, and never timed."""

import gc
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from measurements import distance, error, line_source

import jaxgb as gb
from jaxgb.launch import point
from jaxgb.planning.sources import pilots
from jaxgb.runtime import devices, programs

pytestmark = pytest.mark.slow

GRID, HYDROPHONES, Y = gb.Grid([(0, 300), (0, 80)], (61, 33)), [(200, 20), (280, 45)], np.ones(1)


def random_sea(seed, moving=False):
    """Its source, cast, bed, material and frequency are all its own, as are its tables' lengths."""
    random = np.random.default_rng(seed)
    depths = np.linspace(0, 100, random.integers(3, 9))
    cast = gb.Profile(depths, 1510 - np.cumsum(random.uniform(0, 1, len(depths))))
    ranges = np.linspace(0, 300, random.integers(2, 6))
    sand, warming = random.uniform(1560, 1600), random.uniform(1, 3)
    material = gb.HalfSpace(lambda y: sand * y[0], random.uniform(1.3, 1.6), random.uniform(0.5, 1))
    bed = gb.Seabed((ranges, 80 - ranges * random.uniform(0.01, 0.03)), material)

    def speed(x, y):
        return cast(x[1]) + warming * jnp.exp(-x[1] / 30) * (y[0] if moving else 1)

    source, inputs = gb.Source((0, random.uniform(20, 50))), [gb.Uniform(0.995, 1.005)]
    walls = {"boundaries": [gb.Surface(), bed], "geometry": "cylindrical"}
    return gb.Problem(speed, source, inputs, **walls), random.uniform(250, 400)


def map_of(seed):
    sea, frequency = random_sea(seed)
    return np.asarray(gb.transmission_loss(sea, Y, GRID, frequency=frequency))


@pytest.mark.usefixtures("no_kept_programs")
def test_a_first_map_compiles_each_stage_once_and_other_seas_nothing(compilations):
    first = map_of(0)
    stages = [name for name in compilations if re.search("advance|step_to|sum|mirror", name)]
    assert len(stages) == len(set(stages)) == 4 and len(compilations) <= 20
    compilations.clear()
    for seed in (1, 2, 3):
        assert np.median(abs(map_of(seed)[1:, 1:20] - first[1:, 1:20])) > 1
    assert not compilations


@pytest.mark.parametrize("moving", [False, True], ids=["the bed's material", "the speed too"])
def test_the_loss_its_jacobian_and_a_batch_in_another_sea_compile_nothing(moving, compilations):
    def study(seed):
        sea, frequency = random_sea(seed, moving)
        loss = gb.receiver_loss(sea, HYDROPHONES, frequency=frequency)
        return loss(Y), jax.jacfwd(loss)(Y), loss.batch([Y + 1e-6, Y - 1e-6])

    study(4)
    compilations.clear()
    _, slopes, beside = map(np.asarray, study(5))
    assert not compilations
    np.testing.assert_allclose(slopes[:, 0], (beside[0] - beside[1]) / 2e-6, rtol=0.01)


def test_the_stages_give_the_value_and_the_slopes_of_the_one_program():
    sea, frequency = random_sea(6, moving=True)
    loss = gb.receiver_loss(sea, [(3, 35), *HYDROPHONES], frequency=[frequency, 0.9 * frequency])
    whole = jax.jit(lambda y: jax.jvp(loss, (y,), (jnp.ones(1),)))(Y)
    np.testing.assert_allclose(loss(Y), whole[0], rtol=1e-9)
    np.testing.assert_allclose(jax.jacrev(loss)(Y)[..., 0], whole[1], rtol=1e-7)


def test_a_map_traces_one_fan_to_size_itself_and_its_lattice_once(monkeypatch):
    traced = []
    for module in pilots, point:
        monkeypatch.setattr(
            module,
            "trace",
            lambda engine, *rest, trace=module.trace: (
                traced.append(not engine.is_rehearsal) or trace(engine, *rest)
            ),
        )
    monkeypatch.setattr(devices, "thread_count", lambda memory=0: 3)
    sea, _ = random_sea(7, moving=True)
    gb.field(sea, Y, GRID, frequency=[300, 310, 320])
    assert sum(traced) == 2


def test_a_moved_source_has_its_own_field_from_the_same_code(compilations):
    x = np.array([(3, 1.0), (5, -2)])

    def field(speed, position):
        problem = gb.Problem(lambda x, y: speed, gb.Source(position))
        return np.asarray(gb.field(problem, (), x, frequency=6))

    field(1.0, (0, 0))
    compilations.clear()
    u = field(1.25, (0.5, 0.3))
    assert not compilations
    assert error(u, line_source(2 * np.pi * 6 / 1.25, distance(x, (0.5, 0.3)))) < 0.005


def test_what_is_kept_stays_level_from_sea_to_sea():
    """`benchmarks/first_steps.py` follows the process's memory over two hundred."""

    def after(seeds):
        for seed in seeds:
            sea, frequency = random_sea(seed)
            gb.field(sea, Y, [(60, 30)], frequency=frequency)
        gc.collect()
        return len(gc.get_objects()), len(jax.live_arrays()), len(programs._kept)

    early, late = after(range(100, 110)), after(range(110, 120))
    assert late[0] < 1.01 * early[0] and late[1] <= early[1] and late[2] == early[2]


ENV = """'A sea'
{frequency}
1
'CVW'
0 0.0 {depth}
{cast}
'A*' 0.0
{depth} {sand} 0.0 1.7 0.6 /
1
{source} /
{count}
0.0 {depth} /
{count}
0.0 0.5 /
'C'
0
-{angle} {angle} /
0.0 {depth} 0.6
"""


def test_a_second_run_of_the_command_on_another_file_compiles_nothing_large(tmp_path):
    def newly_compiled(cast, bed, **numbers):
        rows = "\n".join(f"{depth} {speed} /" for depth, speed in cast)
        (tmp_path / "sea.env").write_text(ENV.format(cast=rows, depth=cast[-1][0], **numbers))
        rows = "\n".join(f"{r} {depth}" for r, depth in bed)
        (tmp_path / "sea.bty").write_text(f"'L'\n{len(bed)}\n{rows}\n")
        before = set(tmp_path.glob("jaxgb/*-cache"))
        own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        command = [sys.executable, "-m", "jaxgb", "run", "sea.env", "--method", "frozen"]
        subprocess.run(command, cwd=tmp_path, env=own | {"XDG_CACHE_HOME": "."}, check=True)
        return {path.name.split("-")[0] for path in set(tmp_path.glob("jaxgb/*-cache")) - before}

    cast, bed = [(0, 1510), (40, 1500), (100, 1498)], [(0, 100), (0.6, 80)]
    first = newly_compiled(cast, bed, frequency=300, sand=1600, source=30, count=41, angle=60)
    cast, bed = [(0, 1520), (20, 1518), (50, 1505), (120, 1501)], [(0, 90), (0.3, 99), (0.6, 120)]
    second = newly_compiled(cast, bed, frequency=420, sand=1650, source=45, count=57, angle=50)
    large = {"jit__advance", "jit__step_to", "jit__sum", "jit__corrected"}
    assert large <= first
    assert not second & (large | {"jit__mirror", "jit_form_gaussians", "jit__airy_factors"})
