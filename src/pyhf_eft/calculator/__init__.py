"""The interface to pyhf: a calculator, functions shaped like pyhf's, and their registration."""
