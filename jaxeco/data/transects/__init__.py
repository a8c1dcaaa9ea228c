"""Distances from lines and points."""
