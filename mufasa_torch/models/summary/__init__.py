"""An exact GP on a few thousand rows that stand for a cheap table of any size."""
