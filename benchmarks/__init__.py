"""Benchmarks of jaxeco. They are not part of the installed package."""
