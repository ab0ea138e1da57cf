import os
from pathlib import Path

import pytest

# The matrices in these tests are small, and parallel test workers would fight over cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds cofs.csv and freesolv.csv, which the project does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MUFASA_DATA", default))
    if not (folder / "cofs.csv").exists():
        pytest.skip("the real data sets are absent; set MUFASA_DATA to their folder")
    return folder
