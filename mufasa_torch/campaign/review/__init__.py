"""The numbers behind a campaign's figures and its report. Nothing here draws, or moves a fit on."""

from mufasa_torch.campaign.review.overview import Review

__all__ = ["Review"]
