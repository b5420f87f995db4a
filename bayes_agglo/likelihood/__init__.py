"""The one likelihood of the particles' counts in cells, which ``mle`` maximises and ``bayes`` samples.

Functions that take `xp` are written once for NumPy and for ``pytensor.tensor``. docs/model.md has the equations.
"""
