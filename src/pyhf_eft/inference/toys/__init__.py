"""Toys of the full likelihood: fitting batches, spreading them, and keeping them."""
