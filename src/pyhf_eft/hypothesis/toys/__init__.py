"""Toys of the full likelihood.

``job`` generates toys and computes their q, with the search in ``fits``. ``run`` spreads that over
workers. ``tilting`` and ``directions`` choose the sampling distributions of the weighted toys.
"""
