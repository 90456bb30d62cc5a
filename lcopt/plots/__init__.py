"""Pictures. Private."""
