"""The batched optimiser and its scratch memory. Neither knows of Gaussian processes."""
