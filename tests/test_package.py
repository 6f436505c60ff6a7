import ast
import functools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

import jaxgb as gb

ROOT = Path(gb.__file__).parent
# Each part may import only those that it lists.
BELOW = {"runtime": set(), "numerics": {"runtime"}}
BELOW["model"] = BELOW["summation"] = {"numerics", "runtime"}
BELOW["stochastic"] = BELOW["scene"] = {"model", *BELOW["model"]}
BELOW["rays"] = {"scene", *BELOW["scene"]}
BELOW["launch"] = {"rays", *BELOW["rays"]}
BELOW["beams"] = {"launch", "summation", *BELOW["launch"]}
BELOW["pipeline"] = {"beams", *BELOW["beams"]}
BELOW["planning"] = {"pipeline", *BELOW["pipeline"]}
BELOW["direct"] = {"planning", *BELOW["planning"]}
BELOW["methods"] = {"direct", *BELOW["direct"]}
BELOW["observables"] = {"methods", *BELOW["methods"]}
BELOW["studies"] = {"observables", "stochastic", *BELOW["observables"]}
BELOW["formats"] = {"model", *BELOW["model"]}
BELOW["examples"] = {"observables", *BELOW["observables"]}
BELOW["plot"] = {"studies", *BELOW["studies"]}
BELOW["cli"] = {"plot", "examples", "formats", *BELOW["plot"]}
BELOW["__init__"] = BELOW["__main__"] = set(BELOW)


@functools.cache
def imports():
    """Each importing file's path in the package, and the dotted path of each name it imports."""
    found = []
    for path in ROOT.rglob("*.py"):
        own = ("jaxgb", *path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found += [(own, tuple(alias.name.split("."))) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = own[: -node.level] if node.level else ()
                base += tuple(node.module.split(".")) if node.module else ()
                found += [(own, (*base, alias.name)) for alias in node.names]
    return found


def test_imports_run_downward():
    pairs = {(own[1], name[1]) for own, name in imports() if name[0] == "jaxgb"}
    assert ("methods", "model") in pairs
    assert not {(a, b) for a, b in pairs if a != b and b not in BELOW[a]}


def test_planning_and_the_methods_hold_no_compiled_code():
    users = {own for own, name in imports() if name[:2] in {("jax", "numpy"), ("jax", "lax")}}
    assert users and not {own for own in users if own[1] in ("planning", "methods")}


def test_no_private_module_of_a_dependency_is_used():
    foreign = {name for _, name in imports() if name[0] != "jaxgb"}
    assert not {n for n in foreign if any(p.startswith("_") or p == "internal" for p in n)}


def test_one_file_alone_reads_jaxs_traced_programs():
    assert {own[-1] for own, name in imports() if name[:2] == ("jax", "extend")} == {"jaxprs"}


def test_the_lower_bounds_admit_colabs_versions():
    root = Path(__file__).parents[1]
    pins = dict(re.findall(r"^(\w+)==(.*)$", (root / ".ci" / "colab.txt").read_text(), re.M))
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    shared = [r for r in map(Requirement, project["dependencies"]) if r.name in pins]
    assert shared and all(pins[r.name] in r.specifier for r in shared)


def test_importing_changes_no_setting_and_prints_nothing():
    script = (
        "import jax, sys; before = dict(jax.config.values); import jaxgb;"
        "assert not [name for name in sys.modules if name.startswith('jaxgb.')];"
        "from jaxgb import *;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not {'diffrax', 'matplotlib', 'scipy.special', 'xarray'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_editors_see_the_names_that_are_imported_on_first_use():
    declared = {name for own, name in imports() if own == ("jaxgb", "__init__")}
    declared = {name[-1]: ".".join(name[:-1]) for name in declared if name[0] == "jaxgb"}
    assert sorted(declared) == gb.__all__ and set(gb.__all__) <= set(dir(gb))
    for name, module in declared.items():
        value = getattr(gb, name)
        assert value is getattr(sys.modules[module], name)
    assert not hasattr(gb, "no_such_name")


def test_every_public_name_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in gb.__all__ if f"::: jaxgb.{name}\n" not in manual]
