"""Compiling and caching kernels, SIMD, and every use of numba's internals."""
