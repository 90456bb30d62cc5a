"""Online policies and their simulator. Private."""
