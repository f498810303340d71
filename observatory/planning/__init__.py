"""From tasks to a night."""
