"""The words of the `caution` column that the tables of a result share."""

from bayes_agglo.bayes.design import Design
from bayes_agglo.estimation.study_fit import CURVE_PARAMETERS, ExperimentFit, curve_remark


def joined(*cautions: str | bool) -> str:
    """One cell of the column, from cautions written as ``applies and "text"``. It is empty if none applies."""
    return "; ".join(dict.fromkeys(caution for caution in cautions if isinstance(caution, str) and caution))


def split_caution(fit: ExperimentFit) -> str:
    """For numbers that need the two components told apart, but no curve."""
    return joined(not fit.mle.identified and "rests on the prior: the data do not tell the two components apart")


def curve_doubt(design: Design, index: int, parameter: str = "m") -> str:
    """Why a `parameter` of experiment number `index` is missing or in doubt, on account of its curve."""
    if parameter not in (*CURVE_PARAMETERS, "m"):
        return ""
    return curve_remark(design.curves[index], bool(design.rejected[index]), parameter)


def curve_caution(design: Design, index: int, name: str, parameter: str = "m") -> str:
    """For numbers that rest on the curve of experiment number `index`, which has this `name`."""
    uninformed = not design.informed[index] and f"rests on the prior: {name} shows no identified rise"
    return joined(uninformed, curve_doubt(design, index, parameter))
