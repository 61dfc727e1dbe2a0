"""Toys of the full likelihood: generating and fitting them."""
