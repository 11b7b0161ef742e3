"""Gaussian processes of black boxes, and the active learning that trains them."""
