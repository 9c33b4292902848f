"""No command but a download touches the network."""

import os
import subprocess
import sys

import pytest

WATCHED = """
import os, sys

def watch(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print("telemetry switch:", switch := os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        if switch != "1":  # whatever the product did, this test reports to nobody
            os._exit(0)
    elif event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print(event, arguments, flush=True)
        os._exit(9)

sys.addaudithook(watch)
from filtra_cli.cli.app import main
main()
"""


@pytest.mark.parametrize(("given", "expected"), [({}, "1"), ({"ORT_DISABLE_TELEMETRY": "0"}, "0")])
def test_export_turns_telemetry_off_unless_the_user_chose(class_run, given, expected):
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"} | given
    command = [sys.executable, "-c", WATCHED, "export", class_run, "--out", "m.onnx"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"telemetry switch: {expected}\n" in done.stdout, done.stdout + done.stderr
