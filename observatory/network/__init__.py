"""Several telescopes that feed one picture: the links between them, and what each role sends and does."""
