"""The numbers behind a campaign's figures and its report. Nothing here draws, or moves a fit on."""

from mufasa_torch.report.review.overview import Review

__all__ = ["Review"]
