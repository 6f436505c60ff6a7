import gc
import os

import jax
import jax.experimental
import matplotlib
import pytest
from hypothesis import settings

from jaxgb.planning import tolerances
from jaxgb.runtime import programs

# Most tests are small, and spend their time compiling. XLA reads these flags when it first runs.
_QUICK_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    # XLA aborts on a flag that it does not know, and a later version may drop this one.
    _QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK_FLAGS)
# Tests of different files share their stages, as long as those are kept.
programs.KEPT_PROGRAMS = 256
# Tracing makes millions of small objects, which the collector would search again and again.
gc.set_threshold(200_000, 50, 100)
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


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Compilation is most of the run, and many tests pose the same problem."""
    if jax.config.jax_compilation_cache_dir is None:
        folder = tmp_path_factory.mktemp("compiled")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def sums_in_float64(monkeypatch):
    """For a comparison of two routes to one sum, whose order of terms shows in float32."""
    monkeypatch.setattr(tolerances, "_MIN_FLOAT32_SUM_TOL", float("inf"))
