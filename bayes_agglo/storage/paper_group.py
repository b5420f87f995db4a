"""One experiment's fit by the paper's procedure, as the arrays of the group ``fit/paper``."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_agglo.estimation.paper.procedure import Iteration, PaperFit, Restart
from bayes_agglo.estimation.selection import Candidate
from bayes_agglo.storage.component_variables import COMPONENT_LABELS, read_components, write_components
from bayes_agglo.storage.variables import Labelled, Values, texts
from bayes_agglo.support.arrays import Array

PAPER_LABELS = COMPONENT_LABELS | {"subset": ("first", "end")}  # the paper's D_1 and D_end


def _write_history(history: tuple[Iteration, ...]) -> Labelled:
    log_likelihoods = [(row.log_likelihood_first, row.log_likelihood_end) for row in history]
    return {
        "iteration_number": ("iteration", [row.j for row in history]),
        "iteration_fraction": ("iteration subset", [(row.m_first, row.m_end) for row in history]),
        "iteration_log_likelihood": ("iteration subset", log_likelihoods),
        "iteration_rank_sum": ("iteration", [row.rank_sum for row in history]),
    }


def _read_history(values: Values) -> tuple[Iteration, ...]:
    return tuple(
        Iteration(
            j=int(number),
            m_first=float(values["iteration_fraction"][row, 0]),
            m_end=float(values["iteration_fraction"][row, 1]),
            log_likelihood_first=float(values["iteration_log_likelihood"][row, 0]),
            log_likelihood_end=float(values["iteration_log_likelihood"][row, 1]),
            rank_sum=int(values["iteration_rank_sum"][row]),
        )
        for row, number in enumerate(values["iteration_number"])
    )


def _write_restarts(restarts: tuple[Restart, ...]) -> Labelled:
    log_likelihoods = [(run.log_likelihood_first, run.log_likelihood_end) for run in restarts]
    return {
        "restart_a": ("restart", np.array([run.a for run in restarts], dtype=float)),
        "restart_b": ("restart", np.array([run.b for run in restarts], dtype=float)),
        "restart_log_likelihood": ("restart subset", np.reshape(log_likelihoods, (len(restarts), 2))),
        "restart_rank_sum": ("restart", np.array([run.rank_sum for run in restarts], dtype=int)),
    }


def _read_restarts(values: Values) -> tuple[Restart, ...]:
    return tuple(
        Restart(
            a=float(values["restart_a"][row]),
            b=float(values["restart_b"][row]),
            log_likelihood_first=float(values["restart_log_likelihood"][row, 0]),
            log_likelihood_end=float(values["restart_log_likelihood"][row, 1]),
            rank_sum=int(rank_sum),
        )
        for row, rank_sum in enumerate(values["restart_rank_sum"])
    )


def _write_rankings(rankings: Mapping[str, tuple[Candidate, ...]]) -> Labelled:
    """A row for each candidate family. One that was refused has no log-likelihood, and gets NaN."""
    parts = [part for part, ranking in rankings.items() for _ in ranking]
    candidates = [candidate for ranking in rankings.values() for candidate in ranking]
    log_likelihoods = np.array([candidate.log_likelihood for candidate in candidates], dtype=float)
    return {
        "candidate_part": ("candidate", texts(parts)),
        "candidate_family": ("candidate", texts(candidate.family for candidate in candidates)),
        "candidate_log_likelihood": ("candidate", log_likelihoods),
        "candidate_note": ("candidate", texts(candidate.note for candidate in candidates)),
    }


def _read_rankings(values: Values) -> dict[str, tuple[Candidate, ...]]:
    rankings: dict[str, tuple[Candidate, ...]] = {}
    for row, part in enumerate(values["candidate_part"].tolist()):
        log_likelihood = float(values["candidate_log_likelihood"][row])
        candidate = Candidate(
            family=str(values["candidate_family"][row]),
            log_likelihood=None if np.isnan(log_likelihood) else log_likelihood,
            note=str(values["candidate_note"][row]),
        )
        rankings[part] = (*rankings.get(part, ()), candidate)
    return rankings


def write_paper(paper: PaperFit) -> Labelled:
    return {
        "a": ("", paper.a),
        "b": ("", paper.b),
        "lambda": ("", paper.lam),
        "mean_squared_error": ("", paper.mse),
        "fraction": ("step", paper.fractions),
        "subset_steps": ("subset", [paper.first_steps, paper.end_steps]),
        "initial_fraction": ("subset", paper.initial_fractions),
        "chosen_iteration": ("", paper.chosen),
        "notes": ("note", texts(paper.notes)),
        **write_components(paper.pp, paper.agg),
        **_write_history(paper.history),
        **_write_restarts(paper.restarts),
        **_write_rankings(paper.rankings),
    }


def read_paper(values: Values) -> PaperFit:
    pp, agg = read_components(values)
    return PaperFit(
        pp=pp,
        agg=agg,
        a=float(values["a"]),
        b=float(values["b"]),
        lam=float(values["lambda"]),
        mse=float(values["mean_squared_error"]),
        fractions=values["fraction"],
        first_steps=int(values["subset_steps"][0]),
        end_steps=int(values["subset_steps"][1]),
        initial_fractions=tuple(values["initial_fraction"].tolist()),
        history=_read_history(values),
        chosen=int(values["chosen_iteration"]),
        rankings=_read_rankings(values),
        notes=tuple(values["notes"].tolist()),
        restarts=_read_restarts(values),
    )


def write_bootstrap(errors: Array | None) -> Labelled:
    """The procedure's errors. They are None without a bootstrap, and empty if there was no fit to draw from."""
    replicates = np.empty((0, 0)) if errors is None or errors.size == 0 else errors
    return {"bootstrapped": ("", errors is not None), "bootstrap_error": ("replicate estimate", replicates)}


def read_bootstrap(values: Values) -> Array | None:
    if not values["bootstrapped"]:
        return None
    return values["bootstrap_error"] if values["bootstrap_error"].size else np.empty(0)
