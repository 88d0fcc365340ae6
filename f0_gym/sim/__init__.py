"""A batch of races as arrays, and the kernels that step it."""
