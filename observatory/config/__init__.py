"""`observatory.toml`: its tables, and the drivers that it asks for."""
