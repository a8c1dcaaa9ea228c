"""What was not observed: the latent states, and the animals that were missed."""
