"""The VQE loop. Importing `loop` does not import torch."""
