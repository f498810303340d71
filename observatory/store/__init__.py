"""The database, which is the truth; the bus only carries news of it."""
