"""Draw a sample from a frame, inside the engine."""
