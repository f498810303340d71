"""Submits a task and prints its object's estimates until the task ends: `python follow.py 25544 [URL]`."""

import json
import os
import sys
import uuid

import httpx

number, url = sys.argv[1], sys.argv[2] if len(sys.argv) > 2 else "http://127.0.0.1:8000"
headers = {"Authorization": f"Bearer {token}"} if (token := os.environ.get("RAVENWATCH_TOKEN")) else {}
with (
    httpx.Client(base_url=f"{url.rstrip('/')}/api/v1", headers=headers, timeout=60, trust_env=False) as api,
    # Listening begins first, so that nothing about the task is missed.
    api.stream("GET", "/events", params={"topics": "task,estimate,alert"}) as events,
):
    answer = api.post("/tasks", json={"norad_id": number}, headers={"Idempotency-Key": str(uuid.uuid4())})
    task, topic = answer.json(), None
    if answer.is_error:
        sys.exit(task["detail"])
    for line in events.iter_lines():
        name, _, value = line.partition(": ")
        topic = value if name == "event" else topic
        if name != "data" or (data := json.loads(value))["norad_id"] != task["norad_id"]:
            continue
        if topic == "estimate":
            print(data["time"], data["mode"], f"from {data['measurements']} points")
        elif topic == "alert":
            print(data["time"], data["text"])
        elif data["id"] == task["id"]:
            print("task", data["state"], data["reason"] or data["start"])
            if data["state"] in ("done", "failed", "cancelled"):
                break
