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


@pytest.fixture
def small_summaries(monkeypatch):
    """Summaries a tenth of the real size, which begin above 200 cheap rows."""
    from mufasa_torch.models import snapshot
    from mufasa_torch.models.summary import model, refine, rows
    from mufasa_torch.optim import shortlist

    sizes = {
        model: ["MOST_EXACT_ROWS", "_TESTED_ROWS"],
        refine: ["_ADDED_ROWS", "_TRIED_ROWS"],
        rows: ["_RANDOM_ROWS", "_TWINS", "_LATEST_ROWS", "_EXTREME_ROWS", "_FEW_NEIGHBOURS"],
        shortlist: ["SHORTLIST"],
        snapshot: ["_MOST_ROWS_AT_ONCE"],
    }
    for module, names in sizes.items():
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name) // 10)
