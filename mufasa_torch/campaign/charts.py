"""The released place of `make_chart`."""

from mufasa_torch.report.charts import make_chart

__all__ = ["make_chart"]
