"""Small tools that the other packages share. Importing this package does not import torch."""
