"""Densities that compute their own gradient: Python callbacks, and pointers to C functions."""
