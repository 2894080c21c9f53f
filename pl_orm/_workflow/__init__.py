"""The transform: from tapes with nonlinear measurements to circuits, values and gradients."""
