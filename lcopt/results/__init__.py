"""Schedules, their replay, the upper bound and the answer that holds them. Private."""
