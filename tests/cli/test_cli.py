import json
import os
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
from cases import blurred_pulse, integral
from processes import free_address

import jaxgb as gb
from jaxgb.cli import main
from jaxgb.cli.cache import MAX_CACHE_BYTES
from jaxgb.cli.study import load

STUDY = """\
import jax.numpy as jnp
import jaxgb as gb

print("a study may talk")
wave = gb.Wave(lambda x, y: jnp.exp(-5 * x**2), lambda x, y: x, support=(-3, 3), direction=1)
problem = gb.Problem(lambda x, y: y[0], [wave], {"speed": gb.Uniform(1, 1.5)})
window = gb.Bump(1.2, 0.5)
time = 1.0
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    (folder / "study.py").write_text(STUDY, encoding="utf-8-sig", newline="\r\n")
    return folder


def start(folder, *arguments):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMP")}
    return subprocess.Popen(
        [sys.executable, "-m", "jaxgb", *map(str, arguments)],
        cwd=folder,
        env=environment | {"XDG_CACHE_HOME": str(folder), "JAX_PLATFORMS": "cpu"},
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def jaxgb(folder, *arguments, status=0):
    process = start(folder, *arguments)
    output, errors = process.communicate(timeout=600)
    assert process.returncode == status, errors
    return errors if status else output


def closed_form(eps):
    """Q at Gauss points of the speed, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    squares = [lambda x, c=c: blurred_pulse(x[:, 0] - c, eps) ** 2 for c in 1.25 + nodes / 4]
    return np.array([integral(gb.Bump(1.2, 0.5), f, 300) for f in squares]), weights / 2


def test_run_gives_the_statistics_and_the_model_error_and_then_uses_its_cache(folder):
    command = "run", "study.py", "--eps", "1/80", "--level", 4
    result = json.loads(jaxgb(folder, *command, "--json", "--plot", "q.png"))
    (values, weights), (limit, _) = closed_form(1 / 80), closed_form(0)
    assert result["mean"] == pytest.approx(weights @ values, rel=2e-6)
    assert result["std"] == pytest.approx(np.sqrt(weights @ (values - weights @ values) ** 2), 1e-4)
    assert result["model_error"] == pytest.approx(weights @ (limit - values), rel=0.2)
    assert (result["points"], result["device"]) == (17, "cpu")
    assert matplotlib.image.imread(folder / "q.png").std() > 0

    cached = set((folder / "jaxgb").glob("jit__read*"))
    text = jaxgb(folder, *command)
    assert cached and cached == set((folder / "jaxgb").glob("jit__read*"))
    assert f"{result['mean']:.7g}" in text and "--method frozen" in text


@pytest.mark.slow
def test_two_processes_share_a_run_and_its_store(folder):
    address = free_address()
    command = "run", "study.py", "--eps", "1/80", "--json", "--no-model-error", "--store", "q.db"
    layout = (
        "--distributed",
        "--coordinator",
        address,
        "--processes",
        2,
        "--local-device-ids",
        0,
        "--process-id",
    )
    processes = [start(folder, *command, *layout, k) for k in range(2)]
    outputs = [process.communicate(timeout=600) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    shared, alone = json.loads(outputs[0][0]), json.loads(jaxgb(folder, *command))
    values, weights = closed_form(1 / 80)
    assert shared["mean"] == alone["mean"] == pytest.approx(weights @ values, rel=1e-5)
    assert "2 processes" in shared["device"]


@pytest.mark.slow
def test_regularity_and_convergence_report_their_studies(folder):
    options = "--order", 1, "--json", "--plot", "r.png"
    report = json.loads(jaxgb(folder, "regularity", "constant_1d", *options))
    assert report["eps"] == [1 / 40, 1 / 80, 1 / 160] and report["uniform"] == [True, True]
    options = "--eps", "1/80", "--json", "--plot", "c.png"
    errors = json.loads(jaxgb(folder, "convergence", "study.py", *options))["errors"]
    assert errors[0] > errors[1] > errors[2]
    assert (folder / "r.png").exists() and (folder / "c.png").exists()


def test_list_names_the_examples(capsys):
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert names == gb.examples.__all__


@pytest.mark.parametrize(
    ("source", "arguments", "cause"),
    [
        (b"", ["lenz"], "neither a file nor an example"),
        (b"", ["lens", "--plot", "no/folder.png"], "folder that exists"),
        (b"import time\nwindow = 1", ["bad.py"], "lacks `problem` and `time`"),
        (b"a = 1\nb = c", ["bad.py"], "bad.py, line 2: NameError"),
        (STUDY.encode("utf-16"), ["bad.py"], "save it as UTF-8"),
    ],
    ids=range(5),
)
def test_bad_input_gets_one_line_that_names_the_cause(
    tmp_path, source, arguments, cause, monkeypatch, capsys
):
    (tmp_path / "bad.py").write_bytes(source)
    monkeypatch.chdir(tmp_path)
    assert main(["run", *arguments]) == 1
    errors = capsys.readouterr().err
    assert cause in errors and "Traceback" not in errors


@pytest.mark.parametrize(
    ("name", "content", "ending"),
    [
        ("ring.nc", b"CDF\2\0\0", r"xarray.load_dataset\(.*ring.nc'\)` in Python"),
        ("ring.xlsx", b"PK\3\4\0", "an example"),
        ("ring.pdf", b"%PDF\n%\xe2\xe3", "an example"),
    ],
    ids=range(3),
)
def test_a_file_that_is_not_text_is_told_what_run_takes(tmp_path, name, content, ending):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=rf"not a text file.*\.csv.*\.env.*{ending}\.$"):
        load(str(tmp_path / name))


def test_a_command_trims_its_cache_by_dropping_what_was_used_longest_ago(tmp_path):
    (tmp_path / "jaxgb").mkdir()
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        with open(tmp_path / "jaxgb" / name, "wb") as file:
            file.truncate(MAX_CACHE_BYTES * 2 // 3)
        os.utime(file.name, (1e9 - age, 1e9 - age))
    assert "Traceback" not in jaxgb(tmp_path, "run", "lenz", status=1)
    assert {path.name for path in (tmp_path / "jaxgb").iterdir()} == {"new-cache", "notes.txt"}
