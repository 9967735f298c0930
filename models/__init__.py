"""The zoo: PyMC distributions with a true `logp` and true random draws, and one builder a model."""
