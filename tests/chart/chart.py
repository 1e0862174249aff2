"""Renders the chart with the real helm."""

import subprocess
from pathlib import Path
from typing import Any

import yaml

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
CHART = ROOT / "helm/dashsplice"
EVERYTHING = f"--values={HERE / 'everything.yaml'}"
GKE = "--set=ingress.enabled=true,ingress.className=gce,ingress.hosts={ssai.example}"

Object = dict[str, Any]


def run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return done.stdout


def render(*options: str, release: str = "tv") -> list[Object]:
    text = run("helm", "template", release, CHART, "--namespace=video", *options)
    return [found for found in yaml.safe_load_all(text) if found]


def find(objects: list[Object], kind: str, name: str | None = None) -> Object:
    (found,) = (o for o in objects if o["kind"] == kind and name in (None, o["metadata"]["name"]))
    return found
