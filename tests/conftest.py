import os
from pathlib import Path

# Tests run side by side on every core, where a pool's idle threads must not spin.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from otfs_fast._kernels import runner

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"  # or each plot would open a window where there is a screen
runner.refuse_long()

VECTORS = Path(__file__).resolve().parents[2] / "shared" / "vectors"


def pytest_addoption(parser):
    parser.addoption("--laws", default="", metavar="FIRST:COUNT", help="seeds for test_laws.py")


@pytest.fixture(params=runner.USABLE)
def simd(request):
    """Runs a test once with each SIMD variant that this CPU has."""
    before = runner.choice()
    runner.choose(request.param)
    yield request.param
    runner.choose(before)


@pytest.fixture
def vectors():
    if not VECTORS.is_dir():
        pytest.skip("the folder of outside expected values is absent")
    return VECTORS


@pytest.fixture
def rng():
    return np.random.default_rng(2018)


@pytest.fixture
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def cluster():
    """A client of a real Dask cluster: a scheduler and two worker processes, on loopback."""
    distributed = pytest.importorskip("distributed")
    # Even with no dashboard it would take port 8787, which parallel tests would fight over.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client
