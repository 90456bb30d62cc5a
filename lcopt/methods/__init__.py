"""The three methods, which find witnesses for the checker. None imports another. Private."""
