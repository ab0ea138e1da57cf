"""The problems, peers and runs that the benchmarks share."""
