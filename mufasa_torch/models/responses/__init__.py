"""What is decided about the responses before any fit: each source's warp, and the outliers."""
