"""Survival, given that each animal was marked when it was."""
