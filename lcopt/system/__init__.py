"""The physics, written once: channel, battery, link and harvest. Private."""
