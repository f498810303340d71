"""Chores: the calibrations that the observatory makes for itself between tasks.

`scheduler` defines a `Chore` and picks the one that is due. The chores are autofocus (`focus`), a first pointing model
(`pointing_run`), and bias, dark and flat frames (`calibration_frames`). To add one, subclass `Chore` and list it in
`observatory.service.observatory`.
"""
