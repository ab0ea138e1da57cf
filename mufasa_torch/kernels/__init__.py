"""GPyTorch kernels, one idea in a file."""
