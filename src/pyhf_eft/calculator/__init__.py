"""The face toward pyhf: a calculator, pyhf-shaped functions, and their registration."""
