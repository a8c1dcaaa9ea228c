"""What families of several kinds have in common."""
