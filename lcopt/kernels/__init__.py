"""The physics that the solvers share, as plain functions. Private."""
