"""Devices over INDI, in which a server pushes every change of a device's properties to its clients.

A property is a vector of named members, with a state of Idle, Ok, Busy or Alert. Start with `link`, which keeps one
device's vectors and sends commands to it. Each other module implements a protocol of `drivers.protocols` on a link.
"""
