import jax
import pytest
from cases import packet

import jaxgb as gb

METHODS = [gb.Beams(), gb.Beams(order=3), gb.FrozenBeams(), gb.Rays(), gb.FullWave()]


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_q_its_gradient_and_a_batch_lower_for_cuda(method, double, monkeypatch):
    monkeypatch.setattr("jaxgb.runtime.devices.is_gpu", lambda: True)
    with jax.enable_x64(double):
        # Third-order beams in 2D are slow to trace, and use no other operation.
        dim = 1 if method == gb.Beams(order=3) else 2
        problem = packet(dim, lambda x, y: y[0] + 0.05 * x[-1])
        Q = gb.qoi(problem, gb.Bump((1, 0)[:dim], 0.5), time=1, eps=1 / 40, method=method)
        dtype = "float64" if double else "float32"
        for function, shape in [(Q, (1,)), (jax.grad(Q), (1,)), (Q.batch, (3, 1))]:
            export = jax.export.export(jax.jit(function), platforms=["cuda"])
            text = export(jax.ShapeDtypeStruct(shape, dtype)).mlir_module()
            assert "callback" not in text
            assert double or "f64" not in text
            products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
            assert all("HIGHEST" in line for line in products)
