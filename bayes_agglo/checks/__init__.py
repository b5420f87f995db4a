"""Checks of a fit and of a posterior, and the warnings that they raise."""
