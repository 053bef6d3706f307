"""The event loop, and the Python that drives it in chunks."""
