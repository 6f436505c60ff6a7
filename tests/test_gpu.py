"""What a GPU would run: the programs that are built with its sizes, read and run on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import example, packet
from measurements import pekeris

import jaxgb as gb
from jaxgb.runtime import devices

METHODS = [gb.Beams(), gb.Beams(order=3), gb.FrozenBeams(), gb.Rays(), gb.FullWave()]
# The tests skip some of the compiler's passes, and these change the memory that a loop needs.
ALL_PASSES = {"xla_disable_hlo_passes": ""}


@pytest.fixture
def gpu(monkeypatch):
    """Call it to take a GPU's sizes from then on."""

    def switch():
        monkeypatch.setattr(devices, "is_gpu", lambda: True)
        monkeypatch.setattr(devices, "device_memory", lambda: 16e9)

    return switch


def sloping(method, time=1):
    # Third-order beams in 2D are slow to trace, and use no other operation.
    dim = 1 if method == gb.Beams(order=3) else 2
    slope, stiffness = np.full(dim, 0.03, np.float32), 5 * np.eye(dim, dtype=np.float32)
    problem = packet(
        dim, lambda x, y: y[0] + slope @ x, amplitude=lambda x, y: jnp.exp(-x @ stiffness @ x)
    )
    bump = gb.Bump((1, 0)[:dim], 0.5)
    window = gb.Window(lambda x: bump(x) * (1 + slope @ x), bump.bounds)
    return gb.qoi(problem, window, time=time, eps=1 / 40, method=method)


def products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_q_its_gradient_and_a_batch_lower_for_cuda_in_full_precision(method, double, gpu):
    gpu()
    with jax.enable_x64(double):
        Q, dtype = sloping(method), "float64" if double else "float32"
        for function, shape in [(Q, (1,)), (jax.grad(Q), (1,)), (Q.batch, (3, 1))]:
            export = jax.export.export(jax.jit(function), platforms=["cuda"])
            text = export(jax.ShapeDtypeStruct(shape, dtype)).mlir_module()
            assert "callback" not in text
            assert double or "f64" not in text
            assert products(text) and all("HIGHEST" in line for line in products(text))


def test_a_plain_functions_products_keep_their_digits():
    seen = []

    def f(y):
        seen.append(jax.config.jax_default_matmul_precision)
        return y @ y

    gb.collocate(f, gb.SparseGrid([gb.Uniform(0, 1)] * 2, 1))
    gb.derivatives(f, [1.0, 2.0], [1.0, 0.0], 1)
    assert set(seen) == {"highest"}


@pytest.mark.parametrize(
    "method",
    [pytest.param(m, marks=[pytest.mark.slow] * (m != gb.Beams())) for m in METHODS],
    ids=repr,
)
def test_a_gpu_never_waits_on_the_host_and_the_memory_is_as_estimated(method, gpu):
    gpu()
    Q = sloping(method, time=[0.8, 1])
    compiled = jax.jit(Q).lower(jnp.ones(1)).compile(ALL_PASSES)
    loops = re.findall(r"^.* while\(.*$", compiled.as_text(), re.M)
    assert loops and all("known_trip_count" in loop for loop in loops)
    assert " conditional(" not in compiled.as_text()
    assert 0.5 < Q._memory() / compiled.memory_analysis().temp_size_in_bytes < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [gb.Beams(), gb.FrozenBeams()], ids=repr)
def test_sixteen_gigabytes_take_32_points_of_the_lens_at_once(method, gpu):
    gpu()
    case = example("lens")
    Q = gb.qoi(case.problem, case.window, time=case.time, eps=1 / 160, method=method)
    assert devices.chunk_size(Q._memory(), 69) >= 32


@pytest.mark.parametrize("count", [1, 2, 3, 29, 33, 4097, 9000])
def test_padding_at_most_doubles_the_work(count, gpu):
    gpu()
    chunk = devices.chunk_size(100, count)
    assert count <= chunk * -(-count // chunk) < 2 * count
    assert 2 * chunk > min(count, 4096)


@pytest.mark.slow
@pytest.mark.usefixtures("sums_in_float64")
def test_a_gpus_sizes_give_the_same_values(gpu):
    ys = np.array([[0.9, 1.2, 0.25, 7, 8], [1, 1, 0, 5, 10], [0.8, 1.5, 0.5, 10, 5]])
    case = gb.examples.two_pulses()
    expected = gb.qoi(case.problem, case.window, time=case.time, eps=1 / 40).batch(ys)
    gpu()
    Q = gb.qoi(case.problem, case.window, time=case.time, eps=1 / 40)
    assert Q._first.plan.sizes.tiles > 1
    np.testing.assert_allclose(Q.batch(ys), expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.usefixtures("sums_in_float64")
def test_a_gpu_sums_several_times_at_once(gpu):
    def observe():
        return gb.qoi(packet(), gb.Bump(1.2, 0.5), time=[0.7, 0.9, 1.1], eps=1 / 40)

    expected = observe()([1.2])
    gpu()
    assert (Q := observe())._first.plan.sizes.times == 3
    np.testing.assert_allclose(Q.batch([[1.2]] * 3), [expected] * 3, rtol=1e-11)


def sea(depth=100):
    return pekeris(depth, lambda y: 1590 * y[0], [gb.Uniform(0.99, 1.01)])


def wells():
    sources = [gb.Source((0, depth)) for depth in (0, 1)]
    return gb.Problem(lambda x, y: y[0] + 0.02 * x[1], sources, [gb.Uniform(0.99, 1.01)])


SLOPE, HYDROPHONES = ([0, 400], [100, 90]), [(300, 50), (200, 20)]
WELL = np.c_[np.full(12, 6.0), np.linspace(-2, 2, 12)]
PULSE = {"wavelet": gb.Ricker(1), "times": np.arange(3, 10, 0.1)}
WINDOW, SEA_WINDOW = gb.Bump((6, 0), 1), gb.Bump((300, 50), 40)
OF_SOURCES = {
    "qoi": lambda: gb.qoi(wells(), WINDOW, frequency=[3, 4]),
    "qoi in a sea": lambda: gb.qoi(sea(SLOPE), SEA_WINDOW, frequency=300),
    "the limit": lambda: gb.qoi(wells(), WINDOW, frequency=3, method=gb.Rays()),
    "loss in a sea": lambda: gb.receiver_loss(sea(), HYDROPHONES, frequency=300, coherent=False),
    "traces": lambda: gb.traces(wells(), WELL, **PULSE),
    "travel times": lambda: gb.travel_times(wells(), WELL),
    "travel times in a sea": lambda: gb.travel_times(sea(SLOPE), HYDROPHONES),
    "Born's series": lambda: gb.qoi(wells(), WINDOW, frequency=1, method=gb.FullWave()),
    "wavenumbers": lambda: gb.receiver_loss(
        sea(), HYDROPHONES, frequency=300, method=gb.FullWave()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_SOURCES)
def test_an_observable_of_sources_and_its_gradient_lower_for_cuda(name, gpu):
    gpu()
    with jax.enable_x64(False):
        Q = OF_SOURCES[name]()
        batch = jax.vmap(jax.value_and_grad(lambda y: Q(y).sum()))
        export = jax.export.export(jax.jit(batch), platforms=["cuda"])
        text = export(jax.ShapeDtypeStruct((2, 1), "float32")).mlir_module()
    assert "callback" not in text and "f64" not in text
    assert all("HIGHEST" in line for line in products(text))


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_SOURCES)
def test_an_observable_of_sources_vmaps_in_the_memory_that_it_estimates(name, gpu):
    gpu()
    Q, ys = OF_SOURCES[name](), jnp.array([[1.0], [1.0], [1.008]])
    compiled = jax.jit(jax.vmap(Q)).lower(ys).compile(ALL_PASSES)
    # Travel times in this sea do not depend on its bed, so all y share one search.
    varies = name != "travel times in a sea"
    estimate = (len(ys) if varies else 1) * Q._memory()
    assert 0.5 < estimate / compiled.memory_analysis().temp_size_in_bytes < 2
    values = np.asarray(compiled(ys))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values[0], values[1], atol=1e-9 * abs(values).max())
    assert (values[2] != values[0]).any() == varies
