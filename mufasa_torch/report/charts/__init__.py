"""A campaign's figures, by the names of its inputs and in the user's units."""

from mufasa_torch.report.charts.kinds import make_chart

__all__ = ["make_chart"]
