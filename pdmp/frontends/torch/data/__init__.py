"""The user's arrays, frames and sparse matrices, as the tensors that a model receives."""
