"""Pyro models, as torch functions of their latent sites. Pyro is optional, so import this late."""
