"""Weighted samples of posteriors that have too many parameters, or too many data, for importance sampling."""
