"""Weights for draws from several tilted posteriors: the multistate Bennett acceptance ratio (Shirts and Chodera, 2008).

Window w has n_w draws from the law ∝ posterior × exp(ψ_w). A draw counts towards the posterior with the weight

    1 / Σ_w n_w exp(ψ_w - f_w),

where exp(f_w) is the posterior mean of exp(ψ_w) under those same weights. The error of a weighted mean comes from its
influence function, summed by roots as in ``estimates/uncertainty.py``, so it includes the error of every f_w.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array, log_sum, normalised


@dataclass(frozen=True)
class Reweighting:
    """The solution for one sample."""

    window: Array  #: The window that each draw came from.
    weight: Array  #: Sums to one.
    overlap: Array  #: For each draw, the chance that each window gave it.

    @classmethod
    def of(cls, log_tilt: Array, window: Array) -> "Reweighting":
        """Solve by Newton's method, given ψ of every window at every draw. Window 0 is the posterior itself."""
        counts, free = np.bincount(window), np.zeros(log_tilt.shape[1])
        for w in range(1, len(counts)):  # Each window overlaps those before it, which gives a close start.
            rows = window < w
            below = log_sum(log_tilt[rows, :w] + np.log(counts[:w]) - free[:w])
            free[w] = log_sum((log_tilt[rows, w] - below)[None])[0]
        for _ in range(50):
            terms = log_tilt + np.log(counts) - free
            total = log_sum(terms)
            overlap = np.exp(terms - total[:, None])
            change = _solve(overlap, overlap.sum(axis=0) - counts)
            if np.abs(change).max() < 1e-8:
                break
            free += change / max(1.0, np.abs(change).max())
        return cls(window, normalised(-total), overlap)

    def influence(self, share: Array) -> Array:
        """Return what each draw adds to the error of a mean's logarithm, given each draw's share of that mean."""
        direct = share - self.weight
        total = direct + self.overlap @ _solve(self.overlap, direct @ self.overlap)
        return total - (np.bincount(self.window, total) / np.bincount(self.window))[self.window]


def _solve(overlap: Array, right: Array) -> Array:
    """Apply the inverse Hessian of the equations for f, with f₀ held fixed."""
    hessian = np.diag(overlap.sum(axis=0)) - overlap.T @ overlap
    return np.append(0.0, np.linalg.solve(hessian[1:, 1:] + 1e-9 * np.eye(len(right) - 1), right[1:]))
