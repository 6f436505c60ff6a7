import json

import across_devices
import numpy as np
import pytest
from processes import free_address, run


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder, found = tmp_path_factory.mktemp("alone"), {}
    return lambda name: (
        found.get(name) or found.setdefault(name, across_devices.studies(name, folder))
    )


def check(output, expected, name, devices):
    results = json.loads(output.splitlines()[-1])
    assert results["devices"] == devices
    np.testing.assert_allclose(results[name]["fit"], across_devices.TRUTH, atol=1e-5)
    for study, values in expected.items():
        np.testing.assert_allclose(results[name][study], values, rtol=1e-9, err_msg=study)


@pytest.mark.parametrize(
    ("name", "devices"),
    [
        pytest.param("Beams", 3, marks=pytest.mark.core),
        pytest.param("FrozenBeams", 4, marks=pytest.mark.slow),
        pytest.param("Rays", 4, marks=pytest.mark.slow),
        pytest.param("FullWave", 3, marks=pytest.mark.slow),
    ],
)
def test_every_study_gives_the_same_values_on_several_devices(name, devices, alone, tmp_path):
    [output] = run(["across_devices.py", tmp_path, name], devices=devices)
    check(output, alone(name), name, devices)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Beams", "FullWave"])
def test_every_study_gives_the_same_values_in_two_processes(name, alone, tmp_path):
    address = free_address()
    for output in run(*(["across_devices.py", tmp_path, name, address, k] for k in (0, 1))):
        check(output, alone(name), name, 2)


@pytest.mark.slow
def test_the_command_runs_the_lens_on_several_devices():
    command = "-m jaxgb run lens --eps 1/40 --json --no-model-error"
    result = json.loads(run(command.split(), devices=3)[0])
    # The mean of a separate NumPy program, from which level 3 is 5.3e-4 off.
    assert abs(result["mean"] / 0.62666106 - 1) == pytest.approx(5.3e-4, abs=1e-5)
    assert result["device"] == "3 x cpu"


REGULARITY = """
import jax, jaxgb as gb, numpy as np
from cases import packet

jax.config.update("jax_enable_x64", True)
line = {"start": [1], "end": [1.5], "samples": 7, "order": 1}
report = gb.regularity(packet(), gb.Bump(1.2, 0.5), time=1, eps=[1 / 40, 1 / 80], **line)
print(np.asarray(report.sup).tolist())
"""


@pytest.mark.slow
def test_regularity_gives_the_same_values_on_several_devices():
    one, three = (json.loads(run(["-c", REGULARITY], devices=k)[0]) for k in (1, 3))
    np.testing.assert_allclose(three, one, rtol=1e-9)
