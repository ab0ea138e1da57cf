"""A campaign as one web page: the answers in plain words, then the figures and the runs."""

from mufasa_torch.campaign.report.page import write_report

__all__ = ["write_report"]
