"""The flow between events."""
