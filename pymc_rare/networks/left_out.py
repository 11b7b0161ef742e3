"""What a case holds, and MATPOWER or pandapower would heed, that the DC model here leaves out."""

import numpy as np

from pymc_rare.networks.case import FIXED_LOSS, LEAST_ANGLE, LINK_STATUS, LOSS_SHARE, MOST_ANGLE, Case, Tables


def _has_lossy_links(tables: Tables) -> bool:
    in_service = tables.dcline[tables.dcline[:, LINK_STATUS] > 0]
    return bool((in_service[:, FIXED_LOSS : LOSS_SHARE + 1] > 0).any())


def _branches_bound_by_angle(case: Case, tables: Tables) -> list[int]:
    """Return the rows, from 1, whose limits on the angle allow less flow than their capacities do."""
    if tables.branch.shape[1] <= MOST_ANGLE:
        return []
    limits = tables.branch[:, [LEAST_ANGLE, MOST_ANGLE]]
    # MATPOWER takes a pair of zeros, or a full turn, for no limit.
    is_limit = limits.any(axis=1, keepdims=True) & (np.abs(limits) < 360)
    angles = np.radians(np.where(is_limit, limits, 0)) - case.shift[:, None]
    is_tighter = np.abs(case.susceptance[:, None] * angles) < case.capacity[:, None]
    return (1 + np.flatnonzero((is_limit & is_tighter).any(axis=1) & case.in_service)).tolist()


def left_out(case: Case, tables: Tables) -> list[str]:
    """Return the text of a warning for each such thing."""
    found = []
    if tables.unread:
        found.append(
            f"These tables of {tables.source} are left out: {', '.join(tables.unread)}. Write what matters of them "
            "into the loads, units and branches."
        )
    if _has_lossy_links(tables):
        found.append(
            f"The losses of the DC lines of {tables.source} are left out, so a blackout may seem smaller than it is. "
            "Set them to 0, and add them to the loads at the lines' ends."
        )
    if rows := _branches_bound_by_angle(case, tables):
        found.append(
            f"The limits on angles in {tables.source} are left out, but in {len(rows)} rows of mpc.branch, such as row "
            f"{rows[0]}, they allow less flow than the rating. Lower rateA there to the flow that they allow."
        )
    return found
