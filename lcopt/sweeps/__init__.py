"""Grids of links, run in parallel and stored as they finish. Private."""
