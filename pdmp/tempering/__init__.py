"""Parallel tempering, as a kernel that runs any sampler at each level of a ladder."""
