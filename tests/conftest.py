import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# The suite's time goes on compiling small programs, which is several times faster unoptimised.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # later ones have no choice of emitter
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several workers share a GPU
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Modules and workers compile many of the same programs. The first process makes a folder that all share.
if "JKOOP_TEST_CACHE" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JKOOP_TEST_CACHE"] = CACHE.name
jax.config.update("jax_compilation_cache_dir", os.environ["JKOOP_TEST_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
gc.set_threshold(100_000)  # tracing makes many objects, few of which are garbage


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("JKOOP_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        report = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        report(f"The measured records are not in {folder}. See docs/contributing.md.")
    return folder


@pytest.fixture(scope="session")
def lorenz():
    import jkoop

    return jkoop.simulate(jkoop.systems.Lorenz(), [-8.0, 8.0, 27.0], dt=1e-3, samples=100_001)[:, 0]


@pytest.fixture(scope="module", autouse=True)
def release_compiled_programs():
    """Each holds memory maps, of which Linux allows a process only so many."""
    yield
    jax.clear_caches()
