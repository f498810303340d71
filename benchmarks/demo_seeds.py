"""Whole demonstration nights, seed after seed: are the true modes named, in what time and memory?"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to `ravenwatch demo`.")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    arguments, demo_arguments = parser.parse_known_args()
    command = [Path(sys.executable).with_name("ravenwatch"), "demo", "--headless", "--speed", "max", "--json"]
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        start = time.perf_counter()
        night = subprocess.run([*command, "--seed", str(seed), *demo_arguments], capture_output=True, check=True)
        score = json.loads(night.stdout)
        seconds = time.perf_counter() - start
        wrong = [(o["name"], o["true_mode"], o["mode"]) for o in score["objects"] if o["mode"] != o["true_mode"]]
        seen = sum(entry["measurements"] for entry in score["objects"]) - score["earlier_measurements"]
        lawful = [o for o in score["objects"] if o["true_attitude_law"]]
        laws = [o["attitude_law"] for o in lawful if o["attitude_law"] != o["true_attitude_law"]]
        flagged = [o["truly_departs"] for o in lawful for alert in o["alerts"] if alert["time"] >= score["start"]]
        print(
            f"seed {seed}: {len(score['objects']) - len(wrong)} of {len(score['objects'])} named, "
            f"{score['tasks_failed']} tasks failed, target in {seen} of {score['frames']} frames, "
            f"{score['measurements'] - seen} false, {seconds:.0f} s {wrong or ''}; "
            f"{len(lawful) - len(laws)} of {len(lawful)} laws named {laws or ''}, "
            f"departure {'flagged' if any(flagged) else 'missed'}, {flagged.count(False)} false alerts",
            flush=True,
        )
    print(f"peak memory {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
