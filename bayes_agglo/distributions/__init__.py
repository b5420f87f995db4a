"""Marginals, copulas, the two-descriptor components built from them, and the kinetic curve."""

from bayes_agglo.distributions.component import Component, Mixture
from bayes_agglo.distributions.copula import Copula
from bayes_agglo.distributions.curve import agglomerate_fraction
from bayes_agglo.distributions.marginal import Marginal

__all__ = ["Component", "Copula", "Marginal", "Mixture", "agglomerate_fraction"]
