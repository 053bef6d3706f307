"""When events happen."""
