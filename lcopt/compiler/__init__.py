"""How functions are compiled by numba, and where the compiled code is kept. Private."""
