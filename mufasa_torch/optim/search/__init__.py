"""The search for the maxima of a score: starts, climbs and jumps."""

from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.search.multistart import Search, for_one_source, maximize

__all__ = ["Domain", "Search", "for_one_source", "maximize"]
