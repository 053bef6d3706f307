"""Configurations: which parts, with which settings."""
