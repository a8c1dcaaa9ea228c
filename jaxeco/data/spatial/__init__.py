"""Captures in an array of traps."""
