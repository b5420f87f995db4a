"""The kinetic curves that an agglomerate fraction can follow, one in each file."""

from bayes_agglo.curves.base import Curve
from bayes_agglo.curves.free import FreeCurve
from bayes_agglo.curves.lag import LagCurve
from bayes_agglo.curves.paper import PaperCurve

CURVES: dict[str, type[Curve]] = {curve.name: curve for curve in (PaperCurve, LagCurve, FreeCurve)}

__all__ = ["CURVES", "Curve", "FreeCurve", "LagCurve", "PaperCurve"]
