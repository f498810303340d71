"""The one source of time. Nothing else reads the time or sleeps."""
