"""Runs a job in a process of its own, with the peers in an environment of theirs."""

import json
import subprocess
import sys
import venv
from dataclasses import asdict
from pathlib import Path

import data
from contenders import Job

HERE = Path(__file__).parent
PEERS = {"polars-reg": "0.1.4", "pyfixest": "0.60.0", "linearmodels": "7.1"}


def simulated(rows, n_controls=6, n_instruments=4, **settings):
    """ivframe's job on the simulated data."""
    files, exog = data.files(rows, n_controls, n_instruments), data.controls(n_controls)
    return Job("ivframe", files, "y", exog, "d", data.instruments(n_instruments), **settings)


def peers_python():
    environment = (HERE / ".peers").resolve()
    python, ready = environment / "bin" / "python", environment / "installed"
    pins = [f"{name}=={version}" for name, version in PEERS.items()]
    if not ready.exists() or ready.read_text().split() != pins:
        venv.create(environment, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "pyarrow", *pins], check=True)
        ready.write_text("\n".join(pins))
    return python


def measure(job, script="contenders.py", most_seconds=None):
    """None if the job had to be stopped after `most_seconds`."""
    if script.endswith(".R"):
        program = "Rscript"
    else:
        program = peers_python() if job.tool.partition(",")[0] in PEERS else sys.executable
    command = [program, HERE / script, json.dumps(asdict(job))]
    try:
        finished = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, check=True, timeout=most_seconds
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(finished.stdout.splitlines()[-1])


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))
