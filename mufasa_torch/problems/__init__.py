"""Multi-fidelity test problems, and the replay of a table of past evaluations."""

from mufasa_torch.problems.base import MultiFidelityProblem, Source
from mufasa_torch.problems.extra import Hartmann6, Ishigami, StyblinskiTang
from mufasa_torch.problems.paper import Borehole, Sasena, Simple1D, WingWeight
from mufasa_torch.problems.table import TableReplay

__all__ = [
    "Borehole",
    "Hartmann6",
    "Ishigami",
    "MultiFidelityProblem",
    "Sasena",
    "Simple1D",
    "Source",
    "StyblinskiTang",
    "TableReplay",
    "WingWeight",
]
