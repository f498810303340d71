"""`ravenwatch doctor`: what would spoil the night, found by day."""
