"""PlaneWave's mounts, through the HTTP interface of their control program, PWI4.

`link` makes the requests and reads the status that answers them, and `mount` is the `Mount`.
"""
