"""Instants, and their conversion to and from UTC."""
