"""The user's own files: a study in TOML, and tables as people save them.

From `text` up to `table`, and in `writing`, the modules know nothing of studies; `study` and
`runs` add that. None of them imports torch.
"""

from mufasa_torch.campaign.files.runs import read_campaign, read_runs
from mufasa_torch.campaign.files.study import Study, read_study
from mufasa_torch.campaign.files.text import FileError, FileWarning

__all__ = ["FileError", "FileWarning", "Study", "read_campaign", "read_runs", "read_study"]
