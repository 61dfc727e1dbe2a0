"""The tools of the compiled code: Numba with a cache on disk, SIMD vectors, and linear algebra."""
