"""The one loop on tensors: the start design, screening, warm starts, accounts and the stop."""

from mufasa_torch.loop.mufasa import MuFASa

__all__ = ["MuFASa"]
