"""The ways in: each turns a model, in some language, into a `pdmp.density.base.Density`."""
