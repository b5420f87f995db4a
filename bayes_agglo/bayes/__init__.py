"""The hierarchical model: priors, the PyMC model, sampling, and the draws."""
