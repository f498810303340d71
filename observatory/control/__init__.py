"""Driving the devices."""
