"""The methods that the paper compares with: CoKriging (Algorithm A) and MFCA (Algorithm B)."""

from mufasa_torch.baselines.cokriging import CoKriging
from mufasa_torch.baselines.mfca import biased_sources, suggest_mfca
from mufasa_torch.baselines.nested_infill import suggest_cokriging

__all__ = ["CoKriging", "biased_sources", "suggest_cokriging", "suggest_mfca"]
