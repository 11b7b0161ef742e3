"""The default method. ``study.py`` has its plan, and the other files the searches that only it uses."""

from pymc_rare.methods.auto.study import Auto

__all__ = ["Auto"]
