"""The records that the store, the planner and the API share.

`submission` checks a task as a user writes it, and turns it into the `Request` of a `Task`, which `task` defines with
its states. `belt` divides the geostationary belt into the fields of a survey.
"""
