"""What the simulated telescope looks at, and the demonstration night."""
