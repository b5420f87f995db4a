"""Marginals, copulas, the two-descriptor components built from them, and the paper's curve."""

from bayes_agglo.curves.paper import agglomerate_fraction
from bayes_agglo.distributions.component import Component, Mixture
from bayes_agglo.distributions.copula import Copula
from bayes_agglo.distributions.marginal import Marginal

__all__ = ["Component", "Copula", "Marginal", "Mixture", "agglomerate_fraction"]
