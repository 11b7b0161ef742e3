"""Bring the checkpoints of earlier releases up to the present format. All old names live here, and nowhere else.

A checkpoint's format is its tags and their fields. A new field needs only a default. To rename, remove or
reinterpret a field, add a function to ``STEPS`` that rewrites the JSON of the format before; the version is
then one higher. Never edit a step that has been released.
"""

from collections.abc import Callable
from typing import Any

from pymc_rare.runtime.codec import UnknownName

#: Format 1 named each type by its class. These are their tags in format 2.
_TAGS_OF_FORMAT_1 = {
    "Population": "population",
    "Calibration": "branch_scaling",
    "Cells": "categorical_marginals",
    "Ledger": "ledger",
    "Frame": "whitening",
    "Request": "request",
    "Chain": "chain",
    "Blocks": "blocks",
    "Level": "level",
    "Failures": "failures",
    "Run": "run",
    "Curve": "exceedance_curve",
    "Witnesses": "weighted_states",
    "ConditionalSampling": "acs_kernel",
    "CrankNicolson": "limiting_gaussian_kernel",
    "ComponentMetropolis": "modified_metropolis_kernel",
    "Gibbs": "gibbs_kernel",
    "Independent": "independent_mh_kernel",
    "Exits": "excluded_states",
    "InTurn": "compound_kernel",
    "Adaptive": "adaptive_schedule",
    "Fixed": "fixed_schedule",
    "Dropped": "dropped_particles",
    "OpenLevel": "open_level",
    "Splitting": "splitting",
    "Tempering": "tempering",
    "Spreading": "resample_move",
    "Calibrating": "branch_scaling_fit",
    "IslandRun": "island_splitting",
    "Components": "mixture_components",
    "Mixture": "mixture",
    "Weighing": "importance_sampling",
    "Learning": "cross_entropy_iteration",
    "Trial": "trial",
    "Adapting": "mixture_adaptation",
    "Ladder": "discrete_adaptation",
    "Screen": "screen",
    "Surrogate": "margin_surrogate",
    "DesignSearch": "design_point_search",
    "Curving": "sorm_correction",
    "Waiting": "inverse_sampling",
    "Randomising": "randomised_point_sets",
    "CutSearch": "cut_set_search",
    "Heating": "scaled_sigma_sampling",
    "Cooling": "failure_chains",
    "Sidestep": "projected_splitting",
    "AutoStudy": "auto_study",
    "AdaptiveStudy": "adaptive_splitting_study",
    "AnnealedStudy": "apim_study",
    "CrossEntropyStudy": "cross_entropy_study",
    "FormStudy": "form_study",
    "MonteCarloStudy": "mc_study",
    "QuasiStudy": "qmc_study",
    "GuaranteeStudy": "gbas_study",
    "IslandStudy": "islands_study",
}


#: The fields that format 2 renamed: in every class that had them, and in one class alone.
_FIELDS_OF_ALL = {"calibration": "scaling", "frame": "whitening"}
_FIELDS_OF_FORMAT_1 = {
    "Ledger": {"memory": "cache"},
    "Chain": {"mover": "tuned_kernel"},
    "Blocks": {"last_mover": "last_kernel"},
    "Run": {
        "variance": "cov2",
        "concentration": "inverse_ess",
        "witnesses": "state_sample",
        "largest": "largest_weights",
        "exact": "exact_interval",
    },
    "Curve": {"variance": "cov2", "concentration": "inverse_ess"},
    "ConditionalSampling": {"local": "seed_whitening"},
    "CrankNicolson": {"local": "seed_whitening"},
    "ComponentMetropolis": {"local": "seed_whitening"},
    "Independent": {"exits": "excluded_states"},
    "Adaptive": {"thrifty": "shrinks_with_budget"},
    "OpenLevel": {"goal": "next_threshold", "tails": "chain_ends", "seen": "dropped_states"},
    "Splitting": {"early": "early_seeds", "seen": "dropped_states", "seeds_seen": "seed_states"},
    "Components": {"cells": "marginals", "tables": "pmfs"},
    "Trial": {"variance": "cov2_per_draw"},
    "Adapting": {
        "pilot": "pilot_failures",
        "pilot_worth": "pilot_ess",
        "cornered": "has_corners",
        "gamble": "tentative",
    },
    "Ladder": {"kindred": "similar_cut_sets", "drawn_from": "log_proposal", "idle": "flat_levels"},
    "DesignSearch": {
        "suspects": "other_failures",
        "distinct": "min_distance",
        "settled": "converged_share",
        "typical": "typical_margin",
        "fresh": "new_mass_share",
    },
    "CutSearch": {"log_eased": "log_tempered"},
    "Heating": {"eased": "reductions"},
    "Sidestep": {"early": "early_seeds", "seen": "dropped_states", "seeds_seen": "seed_states"},
    "AutoStudy": {
        "scout": "pilot_run",
        "adapting": "pending_fit",
        "search": "pending_search",
        "hot": "extreme_failures",
        "heated": "searched_widely",
        "early": "early_seeds",
        "cost": "pilot_calls_per_particle",
        "doubt": "rejection",
        "variance": "cov2_per_draw",
        "allowance": "cut_set_error",
        "least": "lower_bound",
    },
    "CrossEntropyStudy": {"learned": "iterations"},
    "GuaranteeStudy": {"waits": "waiting_times"},
}


def _from_format_1(node: Any) -> Any:
    """Replace class names by tags, and old field names by new, throughout a tree of JSON."""
    if isinstance(node, list):
        return [_from_format_1(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" not in node:
        return {key: _from_format_1(item) for key, item in node.items()}
    name, fields = node["class"], _from_format_1(node["fields"])
    if name not in _TAGS_OF_FORMAT_1:
        raise UnknownName(f"the type {name!r}")
    if name in ("ConditionalSampling", "CrankNicolson", "ComponentMetropolis"):
        fields.pop("whiten", None)  # It was never true.
    elif name == "CutSearch":
        too_wide, needless = fields.pop("too_wide", False), fields.pop("needless", False)
        fields["skipped"] = "too_many_variables" if too_wide else "failure_is_common" if needless else ""
    elif name == "Ladder":
        shares = fields["shares"]["dict"]
        fields["shares"] = {"dict": {"similar" if part == "kindred" else part: shares[part] for part in shares}}
    renamed = _FIELDS_OF_ALL | _FIELDS_OF_FORMAT_1.get(name, {})
    return {"type": _TAGS_OF_FORMAT_1[name], "fields": {renamed.get(key, key): item for key, item in fields.items()}}


def _tuple(*items: Any) -> Any:
    return {"tuple": [item for item in items if item is not None]}


def _from_format_2(node: Any) -> Any:
    """Drop the fields that only the former pilot of ``auto`` used, and carry its state over to the present one."""
    if isinstance(node, list):
        return [_from_format_2(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _from_format_2(item) for key, item in node.items()}
    if "fields" in node and "type" in node:
        unused = {"splitting": "early_seeds", "scaled_sigma_sampling": "note"}.get(node["type"])
        node["fields"].pop(unused, None)
        if node["type"] == "auto_study":
            _carry_over_auto(node["fields"])
    return node


def _carry_over_auto(study: dict[str, Any]) -> None:
    """Keep a proposal that the chains already use, since their draws are pooled. An unfinished pilot goes on."""
    run, proposal = study.pop("pilot_run", None), study.pop("proposal", None)
    kept = ["rejection", "screen", "cov2_per_draw", "lower_bound"]
    decision = {name: study.pop(name) for name in kept if name in study}
    decision |= {"proposal": proposal, "unfound_error": study.pop("cut_set_error", 0.0)}
    fit, extreme = study.pop("pending_fit", None), study.pop("extreme_failures", None)
    for name in ("pending_search", "searched_widely", "early_seeds", "pilot_calls_per_particle"):
        study.pop(name, None)
    study["pilot_runs"], pilot = _tuple(run), study["pilot"]["fields"]
    if study["phase"] not in ("start", "pilot"):
        study |= {"step": "", "decision": {"type": "auto_decision", "fields": decision}}
        if run and proposal:
            study["reason"] += " An earlier release fitted that proposal, and did not test it on fresh failures."
        return
    kind, task = (pilot["task"]["type"], pilot["task"]["fields"]) if pilot["task"] else ("", {})
    next_steps = {
        "cut_set_search": "splitting",
        "discrete_adaptation": "splitting",
        "splitting": "scaled sigma",
        "scaled_sigma_sampling": "branches",
    }
    if kind in next_steps or run is None:
        study["step"] = next_steps.get(kind, "cut sets")
        return
    # The later searches work otherwise now. They start again, from the failures and the proposals that were found.
    fit = task if kind == "mixture_adaptation" else fit["fields"] if fit else {}
    trial_failures = fit["elite"]["fields"]["u"] if fit.get("elite") else None
    modes = {
        "parts": _tuple(fit.get("shifts"), fit.get("proposal")),
        "extreme": task.get("other_failures") or extreme,
        "starts": _tuple(fit.get("pilot_failures"), trial_failures, task.get("v")),
    }
    pilot["task"] = None
    study |= {"step": "branches", "modes": {"type": "modes", "fields": modes}}


#: The first turns a study of format 1 into one of format 2, and so on.
STEPS: list[Callable[[Any], Any]] = [_from_format_1, _from_format_2]
CHECKPOINT_VERSION = len(STEPS) + 1


def upgraded(study: Any, version: int) -> Any:
    """Return the JSON of a study in the present format."""
    for step in STEPS[version - 1 :]:
        study = step(study)
    return study
