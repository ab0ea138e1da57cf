"""One file for each goal: `optimum` has both stages, and the others a weight on the variance."""

from mufasa_torch.acquisition.goals.fit import Fit
from mufasa_torch.acquisition.goals.threshold import Threshold

# The goals that concern the whole domain.
GLOBAL_GOALS: dict[str, type[Fit]] = {"fit": Fit, "threshold": Threshold}
