"""Run by `.ci/installed` against an installed copy, with nothing but the standard library."""

import json
import re
import subprocess
import sys
import tempfile
import urllib.request


def main(program):
    command = [program, "demo", "--hours", "0.3", "--speed", "max", "--port", "0", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            url = next(match[0] for line in demo.stderr if (match := re.search(r"http://\S+", line)))
            score = json.loads(demo.stdout.readline())
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            for route in ("", "plotly.min.js", "dashboard/main.js", "api/v1/frames/1/preview.jpg"):
                assert len(direct.open(url + route).read()) > 1000, route
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert sum(entry["mode"] == entry["true_mode"] for entry in score["objects"]) >= 2, score
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([program, "init", folder], check=True, capture_output=True)


if __name__ == "__main__":
    main(sys.argv[1])
