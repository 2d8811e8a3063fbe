import gc
import os
import random
from pathlib import Path

import pytest
from hypothesis import settings

import xsynth
from tests import helpers
from xsynth.data.invented import weather_station
from xsynth.ensemble import provenance
from xsynth.kernels import streams

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
# The test processes inherit this. Idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, help="add this to every ensemble's seed")


def pytest_configure(config):
    """A statistical limit must hold on any seed. Other processes do not see the shift."""
    if shift := config.getoption("shift_seeds"):
        key, generator = streams.stream_key, streams.pool_generator
        streams.stream_key = lambda seed, purpose: key(seed + shift, purpose)
        streams.pool_generator = lambda seed, pool: generator(seed + shift, pool)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A call without a seed draws the same one on every run, so that a failure can be repeated."""
    provenance.randbits = random.Random(item.nodeid).getrandbits


def pytest_collection_modifyitems(items):
    """The commands come last, or two test processes would compile the same kernels at once."""
    items.sort(key=lambda item: item.path.parent.name == "cli")


def pytest_collection_finish():
    """Scanning the libraries' objects again and again would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def basin():
    return helpers.made_up_basin()


@pytest.fixture(scope="session")
def months(basin):
    return helpers.monthly(basin)


@pytest.fixture(scope="session")
def delaware():
    return xsynth.example()


@pytest.fixture(params=helpers.METHODS)
def method(request):
    return request.param


@pytest.fixture(scope="session")
def real_records():
    if not (folder := os.environ.get("XSYNTH_TEST_DATA")):
        pytest.skip("set XSYNTH_TEST_DATA to the folder of real records")
    return Path(folder)


@pytest.fixture
def read(tmp_path):
    def save_and_open(content, **options):
        name = "gauge.csv"
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return xsynth.open_record(tmp_path / name, **options)

    return save_and_open


@pytest.fixture(scope="session")
def station():
    return weather_station(30)
