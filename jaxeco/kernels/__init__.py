"""Arrays in, log-likelihood out, latent states summed out. Units lie on the last axis."""
