from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The slow files go first, so that no worker is left with one at the end."""
    slow = ("test_samplers", "test_notebooks", "test_derived_filters", "test_learning", "test_compatibility")
    items.sort(key=lambda item: item.path.stem not in slow)


@pytest.fixture
def cases():
    folder = Path(__file__).resolve().parents[2] / "shared" / "cases"
    if not folder.is_dir():
        pytest.skip("the reference cases are not beside this checkout, in ../shared/cases")
    return folder


@pytest.fixture(scope="module")
def file(request, tmp_path_factory):
    """Writes text or bytes under the test module's FILE_NAME."""

    def write(content):
        path = tmp_path_factory.getbasetemp() / request.module.FILE_NAME
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
