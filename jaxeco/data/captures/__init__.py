"""Histories of marked animals."""
