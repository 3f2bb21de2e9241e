"""The exact channel simulation, which knows nothing of Gymnasium."""
