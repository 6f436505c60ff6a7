import jax
import numpy as np
import pytest
from cases import REFERENCE, example_q

import jaxgb as gb

ROW = REFERENCE["variable_1d"]


@pytest.mark.parametrize(
    ("method", "judge"), [(gb.Beams(), gb.FrozenBeams()), (gb.FrozenBeams(), gb.FullWave())]
)
def test_it_is_the_distance_to_the_reference(method, judge):
    Q = example_q("variable_1d", 40, method)
    error = gb.model_error(Q, ROW["y"])
    assert error.method == judge and type(judge).__name__ in repr(error)
    assert error.relative == pytest.approx(abs(ROW["full_wave"][40] / float(Q(ROW["y"])) - 1), 0.01)
    value = float(Q(ROW["y"]))
    for text in "relative to Q", f"{value:.5g}", f"{value + error.difference:.5g}":
        assert text in repr(error)


def test_what_has_no_judge_is_refused():
    with pytest.raises(ValueError, match="no model error"):
        gb.model_error(example_q("variable_1d", 40, gb.FullWave()), ROW["y"])
    with pytest.raises(TypeError, match="from `qoi`"):
        gb.model_error(np.sum, [1])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda y: gb.model_error(example_q("variable_1d", 40), y).relative)(np.ones(2))
