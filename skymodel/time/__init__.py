"""Instants, and their conversion to and from UTC.

An instant is a plain float, `tai_s`, which `scales` defines and converts to other time scales. `utc` reads and writes
it as text, and `interval` holds a span between two instants.
"""
