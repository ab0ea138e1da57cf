"""Replicate studies: several methods, each run from many start designs on one problem."""

from mufasa_torch.studies.errors import StudyError
from mufasa_torch.studies.study import StudyResult, run_study

__all__ = ["StudyError", "StudyResult", "run_study"]
