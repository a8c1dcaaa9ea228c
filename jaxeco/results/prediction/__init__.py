"""Quantities on their natural scale, for the fitted rows or new ones, and their sums."""
