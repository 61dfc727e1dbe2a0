"""Test statistics, their distribution by each method, and checks of its assumptions."""
