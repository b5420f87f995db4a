"""The words of the `caution` column that several tables share."""

from bayes_agglo.estimation.fit import ExperimentFit


def joined(*cautions: str | bool) -> str:
    """One cell of the column, from cautions written as ``applies and "text"``. It is empty if none applies."""
    return "; ".join(dict.fromkeys(caution for caution in cautions if isinstance(caution, str) and caution))


def split_caution(fit: ExperimentFit) -> str:
    """For numbers that need the two components told apart, but no curve."""
    return joined(not fit.mle.identified and "rests on the prior: the data do not tell the two components apart")


def curve_caution(fit: ExperimentFit) -> str:
    return joined(not fit.mle.informs_curve and f"rests on the prior: {fit.name} shows no identified rise")
