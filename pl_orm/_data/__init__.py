"""Settings with their shots and counts, and what is known about the noise in them."""
