"""What the compiled code rests on: Numba with its cache, vectors of eight, linear algebra."""
