"""The two-stage step, and the search that both stages use."""

from mufasa_torch.optim.search import Search
from mufasa_torch.optim.step import NoCandidateError, Step, suggest

__all__ = ["NoCandidateError", "Search", "Step", "suggest"]
