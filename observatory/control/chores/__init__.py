"""What the observatory does for itself between tasks."""
