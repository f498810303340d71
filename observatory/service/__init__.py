"""The services wired together, as one observatory or as a role in a network."""
