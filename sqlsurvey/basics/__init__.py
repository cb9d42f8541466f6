"""General helpers that contain no survey logic. Every other package may import them."""
