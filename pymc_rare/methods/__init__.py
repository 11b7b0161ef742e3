"""Estimators. Each plans tasks over a ``Problem``, and imports only NumPy and SciPy."""
