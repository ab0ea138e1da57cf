"""A campaign as figures and as one web page: `review` has the numbers, and `charts` draws them."""
