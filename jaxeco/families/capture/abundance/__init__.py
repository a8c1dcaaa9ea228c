"""The size of a population, counting the animals that were never caught."""
