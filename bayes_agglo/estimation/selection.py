"""The outcome of choosing among families."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import pandas as pd

from bayes_agglo.errors import InputError
from bayes_agglo.support.display import Displayed

T = TypeVar("T")
HOPELESS = 20.0  # a candidate that cannot come this close to the leader's log-likelihood is not fitted to the end


@dataclass(frozen=True)
class Candidate:
    """A family's log-likelihood, or None if it was refused. The note says why, or that its fit was cut short."""

    family: str
    log_likelihood: float | None
    note: str = ""


@dataclass(frozen=True, repr=False)
class Selection(Displayed, Generic[T]):
    """The most likely distribution, `best`, and the `ranking` of all candidates, with refused ones last."""

    best: T
    ranking: tuple[Candidate, ...]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        return str(self.best), pd.DataFrame(self.ranking), []


def select(fitted: dict[str, tuple[T, float]], refused: dict[str, str]) -> Selection[T]:
    """Rank candidates by log-likelihood.

    By family name, `fitted` holds a distribution and its log-likelihood, and `refused` the reason for having none.
    """
    if not fitted:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in refused.items())
        raise InputError(f"No family could be fitted ({reasons}). Name other families, or leave the default list.")
    names = sorted(fitted, key=lambda name: -fitted[name][1])
    best, top = fitted[names[0]]
    ranking = []
    for name in names:
        _, log_likelihood = fitted[name]
        note = "far behind, so perhaps not fitted to convergence" if log_likelihood < top - HOPELESS else ""
        ranking.append(Candidate(name, log_likelihood, note))
    ranking += [Candidate(name, None, reason) for name, reason in refused.items()]
    return Selection(best, tuple(ranking))
