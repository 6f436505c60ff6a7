"""Settings under which small tests compile quickly, and share what they have compiled.

The tests then check the same programs as users run, in machine code that is not optimised. If
`XLA_FLAGS` is set, to anything, the machine code is as it would be for a user with those flags.
"""

import contextlib
import gc
import os

import jax
import jaxlib

from jaxgb.runtime import programs

_FLAGS = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    # XLA aborts on a flag that it does not know, and a later version may drop these.
    _FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        # The other core has its own tests to run.
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_multi_thread_eigen=false",
        # These passes only make loops run faster.
        "--xla_disable_hlo_passes=cpu-parallel-task-assigner,simplify-while-loops,"
        "while-loop-invariant-code-motion,while-loop-constant-sinking",
    ]
# Without optimisation, these stages would run for longer than they compile.
_ALWAYS_OPTIMISED = {"data_at", "_host_legs"}
# Workers inherit the flags from the process that starts them, so they cannot tell by those.
_IS_ON = "JAXGB_TESTS_COMPILE_QUICKLY"

# Whether the running test computes for so long that its stages are worth optimising.
is_optimising = False


def turn_on():
    # Tests of different files share their stages, as long as those are kept.
    programs.KEPT_PROGRAMS = 512
    # Tracing makes millions of small objects, which the collector would search again and again.
    gc.set_threshold(200_000, 50, 100)
    # Workers inherit this. Idle BLAS threads spin, on the core of the other worker.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "XLA_FLAGS" not in os.environ:
        os.environ |= {"XLA_FLAGS": " ".join(_FLAGS), _IS_ON: "1"}
    if _IS_ON not in os.environ:
        return

    # Each operation would carry its Python stack through the compiler.
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with contextlib.suppress(AttributeError):
        jaxlib._jax.set_tracebacks_enabled(False)
    initialise = programs.Program.__init__

    def with_quick_options(self, description, function, fixed, examples, options=(), owner=None):
        is_optimised = is_optimising or function.__name__ in _ALWAYS_OPTIMISED
        options = programs.MILD if is_optimised else programs.COLD
        initialise(self, description, function, fixed, examples, options, owner)

    programs.Program.__init__ = with_quick_options
