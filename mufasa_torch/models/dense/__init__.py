"""The fast path of the stock covariance: its values, derivatives and loss on plain tensors."""
