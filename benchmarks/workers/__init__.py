"""The Python contenders. Each runs in a process of its own."""
