"""The rotating Earth, sites on it, and where the Sun and Moon are."""
