"""Tables as people save them: their layout, numbers, units and times. Private."""
