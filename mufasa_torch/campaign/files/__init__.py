"""A campaign in the user's own files: a study in TOML, and a table of runs.

None of these modules imports torch until the files have been checked.
"""

from mufasa_torch.campaign.files.runs import read_campaign, read_runs
from mufasa_torch.campaign.files.study import Study, read_study
from mufasa_torch.io.text import FileError, FileWarning

__all__ = ["FileError", "FileWarning", "Study", "read_campaign", "read_runs", "read_study"]
