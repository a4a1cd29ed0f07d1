"""The numerical study of the paper, on the product's own code."""
