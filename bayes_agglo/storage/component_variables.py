"""The two populations' fitted distributions, as the groups of both fits hold them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_agglo.distributions import Component, Copula, Marginal
from bayes_agglo.storage.variables import Labelled, Values, texts

COMPONENT_LABELS = {"population": ("pp", "agg"), "descriptor": ("diameter", "aspect_ratio")}


def write_components(pp: Component, agg: Component) -> Labelled:
    marginals = [pp.diameter, pp.aspect_ratio, agg.diameter, agg.aspect_ratio]
    copulas = [pp.copula, agg.copula]
    # Families differ in their number of shape parameters. NaN, which no family accepts, fills the rest.
    shapes = np.full((4, max(len(marginal.shapes) for marginal in marginals)), np.nan)
    for row, marginal in zip(shapes, marginals, strict=True):
        row[: len(marginal.shapes)] = marginal.shapes

    def by_marginal(values: list) -> tuple[str, np.ndarray]:
        return "population descriptor", np.reshape(values, (2, 2))

    return {
        "marginal_family": by_marginal([marginal.family for marginal in marginals]),
        "marginal_shapes": ("population descriptor shape", shapes.reshape(2, 2, shapes.shape[1])),
        "marginal_loc": by_marginal([marginal.loc for marginal in marginals]),
        "marginal_scale": by_marginal([marginal.scale for marginal in marginals]),
        "marginal_lower": by_marginal([marginal.lower for marginal in marginals]),
        "marginal_upper": by_marginal([marginal.upper for marginal in marginals]),
        "copula_family": ("population", [copula.family for copula in copulas]),
        "copula_theta": ("population", [copula.theta for copula in copulas]),
        "copula_rotation": ("population", [copula.rotation for copula in copulas]),
    }


def read_components(values: Values) -> tuple[Component, Component]:
    """The components of primary particles and of agglomerates."""

    def marginal(population: int, descriptor: int) -> Marginal:
        shapes = values["marginal_shapes"][population, descriptor]
        return Marginal(
            family=str(values["marginal_family"][population, descriptor]),
            shapes=tuple(shapes[~np.isnan(shapes)]),
            loc=float(values["marginal_loc"][population, descriptor]),
            scale=float(values["marginal_scale"][population, descriptor]),
            lower=float(values["marginal_lower"][population, descriptor]),
            upper=float(values["marginal_upper"][population, descriptor]),
        )

    def component(population: int) -> Component:
        copula = Copula(
            family=str(values["copula_family"][population]),
            theta=float(values["copula_theta"][population]),
            rotation=int(values["copula_rotation"][population]),
        )
        return Component(diameter=marginal(population, 0), aspect_ratio=marginal(population, 1), copula=copula)

    return component(0), component(1)


def write_family_weights(weights: Mapping[str, Mapping[str, float]]) -> Labelled:
    rows = [(part, family, weight) for part, families in weights.items() for family, weight in families.items()]
    return {
        "candidate_part": ("candidate", texts(part for part, _, _ in rows)),
        "candidate_family": ("candidate", texts(family for _, family, _ in rows)),
        "candidate_weight": ("candidate", [weight for _, _, weight in rows]),
    }


def read_family_weights(values: Values) -> dict[str, dict[str, float]]:
    weights: dict[str, dict[str, float]] = {}
    for row, part in enumerate(values["candidate_part"].tolist()):
        family = str(values["candidate_family"][row])
        weights.setdefault(part, {})[family] = float(values["candidate_weight"][row])
    return weights
