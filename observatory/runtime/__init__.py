"""What every service runs on: the bus, the log, durable files, and waiting for several things at once."""
