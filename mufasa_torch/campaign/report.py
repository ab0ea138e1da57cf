"""The released place of `write_report`."""

from mufasa_torch.report.page import write_report

__all__ = ["write_report"]
