"""Records: designs with their counts, the answers that follow, their files and importers."""
