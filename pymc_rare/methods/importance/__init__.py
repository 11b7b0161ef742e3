"""Importance sampling: mixture proposals, their fitting, and the one loop that weighs their draws."""
