"""Devices behind small async protocols, and the clock that they and the service share."""
