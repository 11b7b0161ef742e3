"""PyMC step methods over the kernels, and their translation for ``sample_rare``."""
