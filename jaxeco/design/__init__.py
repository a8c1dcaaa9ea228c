"""From formulas and priors to matrices, a parameter layout and a log-density."""
