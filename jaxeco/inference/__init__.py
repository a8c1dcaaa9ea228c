"""Optimiser, samplers, jumps, quadrature and device placement. Knows no ecology."""
