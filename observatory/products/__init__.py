"""What is made from the store for people and for other programs."""
