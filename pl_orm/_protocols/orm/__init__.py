"""Observable-driven randomized measurement: Protocols 1 and 2 of the paper."""
