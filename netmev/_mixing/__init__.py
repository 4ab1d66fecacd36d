"""Random tastes, latent variables and latent classes, over any network."""
