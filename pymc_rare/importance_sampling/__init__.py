"""Importance sampling: mixture proposals, their fitting and adaptation, and the estimator."""
