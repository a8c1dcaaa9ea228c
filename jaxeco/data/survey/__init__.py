"""Repeated visits to sites, from arrays, tables and cameras."""
