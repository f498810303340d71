"""Submits a task and prints its object's estimates until the task ends: `python follow.py 25544 [URL]`."""

import sys

import ravenwatch as rw

norad_id, *address = sys.argv[1:]
observatory = rw.Client(*address)

# Listening begins first, so that nothing about the task is missed.
with observatory.events("task", "estimate", "alert") as events:
    task = observatory.submit(norad_id)
    for event in events:
        data = event.data
        if data["norad_id"] != task["norad_id"]:
            continue
        if event.topic == "estimate":
            print(data["time"], data["mode"], f"from {data['measurements']} points")
        elif event.topic == "alert":
            print(data["time"], data["text"])
        elif data["id"] == task["id"]:
            print("task", data["state"], data["reason"] or data["start"])
            if data["state"] in ("done", "failed", "cancelled"):
                break
