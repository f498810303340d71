"""The services wired together, as one observatory or as a role in a network.

A service is a coroutine function that runs until it is cancelled. Start with `observatory`, the process that has a
telescope, alone or as a site of a network. A network also has a `hub`, which is its `api` role, and may have any number
of `worker` processes, which are its `estimator` role. `roles` holds the protocols through which the API sees all three.
"""
