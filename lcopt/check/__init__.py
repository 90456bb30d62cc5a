"""The checker: it replays a schedule and bounds the optimum, with no solver's code. Private."""
