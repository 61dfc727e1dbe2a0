"""Tests, intervals, limits, regions and toys, written once for every kind of likelihood."""
