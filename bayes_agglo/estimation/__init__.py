"""The deterministic estimators: the paper's procedure and the joint maximum-likelihood fit."""

from bayes_agglo.estimation.copula_fit import fit_copula, select_copula
from bayes_agglo.estimation.marginal_fit import fit_marginal, select_marginal

__all__ = ["fit_copula", "fit_marginal", "select_copula", "select_marginal"]
