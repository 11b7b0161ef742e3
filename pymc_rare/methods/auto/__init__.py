"""The default method. ``pilot.py`` has its plan, and most other files the searches that only it uses."""

from pymc_rare.methods.auto.method import Auto

__all__ = ["Auto"]
