"""Devices over ASCOM Alpaca, in which every property and command is an HTTP request.

Start with `link`, which makes the requests and turns Alpaca's error numbers into exceptions. `image` decodes frames.
Each other module implements a protocol of `drivers.protocols` on top of a link, and polls to learn when a motion ends.
"""
