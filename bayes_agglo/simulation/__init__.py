"""Simulated particles with known truth. `bayes_agglo.simulation.frames` simulates camera frames."""

from bayes_agglo.simulation.particles import Truth, example_study, published_truths, simulate

__all__ = ["Truth", "example_study", "published_truths", "simulate"]
