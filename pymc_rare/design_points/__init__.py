"""The likeliest points of failure, and the probabilities that FORM and SORM derive from them."""
