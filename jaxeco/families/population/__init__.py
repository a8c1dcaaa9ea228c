"""Integrated population models: counts, a life cycle, and rates that other data inform."""
