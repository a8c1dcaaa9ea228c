"""Users' own models: a distribution for one unit, or a whole NumPyro model."""
