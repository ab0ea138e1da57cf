"""The released place of `Review`."""

from mufasa_torch.report.review import Review

__all__ = ["Review"]
