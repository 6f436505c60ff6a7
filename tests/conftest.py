import gc

import jax
import jax.experimental
import matplotlib
import pytest
import quick_compilation
from hypothesis import settings

from jaxgb.cli.cache import MAX_CACHE_BYTES, trim
from jaxgb.planning import tolerances
from jaxgb.runtime import programs

quick_compilation.turn_on()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
if not hasattr(jax, "enable_x64"):
    # Its home before JAX 0.8.
    jax.enable_x64 = jax.experimental.enable_x64

_COMPILED = []


def _listen(event, seconds, fun_name="", **details):
    if event.endswith("backend_compile_duration"):
        _COMPILED.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """The names of the programs that are compiled, or read from the cache, from now on."""
    _COMPILED.clear()
    return _COMPILED


@pytest.fixture
def no_kept_programs(monkeypatch):
    """The test starts with no compiled stage, and later tests get theirs back."""
    monkeypatch.setattr(programs, "_kept", {})


@pytest.fixture
def optimised(monkeypatch):
    """For a test that would spend longer in running its stages than in optimising them."""
    monkeypatch.setattr(quick_compilation, "is_optimising", True)


def pytest_sessionfinish():
    # pytest would otherwise search every traced program for garbage, five times.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(pytestconfig, tmp_path_factory):
    """The workers share their compiled code, and pytest's cache keeps it for the next run."""
    if jax.config.jax_compilation_cache_dir is None:
        cache = getattr(pytestconfig, "cache", None)
        folder = cache.mkdir("compiled") if cache else tmp_path_factory.mktemp("compiled")
        trim(folder, MAX_CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def sums_in_float64(monkeypatch):
    """For a comparison of two routes to one sum, whose order of terms shows in float32."""
    monkeypatch.setattr(tolerances, "_MIN_FLOAT32_SUM_TOL", float("inf"))
