"""A module of a user, which a rule in `frozen` imports when it is called."""

LEAST = 0.02
