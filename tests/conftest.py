import os

# Tests run two at a time, so threads within each would only fight.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def reference():
    """The folder of real data and R's results, which may not be redistributed."""
    folder = Path(os.environ.get("BAYESSEL_REFERENCE", ROOT.parent / "shared" / "reference"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("BAYESSEL_REQUIRE_REFERENCE") else pytest.skip
        stop(f"no reference data at {folder}; set BAYESSEL_REFERENCE to its folder")
    return folder
