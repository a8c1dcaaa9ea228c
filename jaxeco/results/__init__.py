"""What a user does with a fit: summaries, predictions, checks, ranking and plots."""
