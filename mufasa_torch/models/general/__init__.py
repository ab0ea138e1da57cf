"""The general path: any GPyTorch model, read through its own `forward` and autograd."""
