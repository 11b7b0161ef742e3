"""The result's groups, and the functions that read them."""
