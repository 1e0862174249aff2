"""Stands in for a kubelet: runs the binary as the rendered Deployment says, on loopback."""

import base64
import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple, TypeVar

from chart import Object, find

T = TypeVar("T")


def eventually(probe: Callable[[], T | None]) -> T:
    deadline = time.monotonic() + 60
    while not (found := probe()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


class Answer(NamedTuple):
    status: int
    body: str
    location: str | None


class Pod:
    """`secrets` holds those that the chart names and does not make."""

    def __init__(self, objects: list[Object], root: Path, secrets: dict[str, dict[str, str]]) -> None:
        self.root = root
        self.spec = find(objects, "Deployment")["spec"]["template"]["spec"]
        (self.container,) = self.spec["containers"]
        self.mounts = {mount["name"]: mount["mountPath"] for mount in self.container["volumeMounts"]}
        self.mount(objects)

        def value(variable: Object) -> str:
            if "value" in variable:
                return str(variable["value"])
            source = variable["valueFrom"]["secretKeyRef"]
            if source["name"] in secrets:
                return secrets[source["name"]][source["key"]]
            return base64.b64decode(find(objects, "Secret", source["name"])["data"][source["key"]]).decode()

        self.env = {"PATH": os.environ["PATH"]} | {v["name"]: value(v) for v in self.container["env"]}
        command = [os.environ["DASHSPLICE"], *map(self.localize, self.container["args"])]
        with (root / "log").open("w") as log:
            self.process = subprocess.Popen(command, env=self.env, stderr=log)

    def mount(self, objects: list[Object]) -> None:
        """Fills the volumes, or updates them by swapping one link, as a kubelet does."""
        for volume in self.spec["volumes"]:
            folder = Path(f"{self.root}{self.mounts[volume['name']]}")
            folder.mkdir(parents=True, exist_ok=True)
            if "configMap" not in volume:
                continue
            files = find(objects, "ConfigMap", volume["configMap"]["name"])["data"]
            version = Path(tempfile.mkdtemp(prefix="..", dir=folder))
            for name, text in files.items():
                (version / name).write_text(text)
            (folder / "..next").symlink_to(version.name)
            (folder / "..next").replace(folder / "..data")
            for name in files:
                if not (folder / name).is_symlink():
                    (folder / name).symlink_to(f"..data/{name}")

    def localize(self, argument: str) -> str:
        """Swaps a port or a path for a local one, if the pod declares it."""
        flag, _, value = argument.partition("=")
        if port := {"--listen": "player", "--admin-listen": "admin"}.get(flag):
            host, _, number = value.rpartition(":")
            assert host in ("0.0.0.0", "[::]")
            assert {"name": port, "containerPort": int(number)} in self.container["ports"]
            return f"{flag}=127.0.0.1:0"
        if value.startswith("/"):
            assert value in self.mounts.values()
            return f"{flag}={self.root}{value}"
        return argument

    def log(self) -> str:
        return (self.root / "log").read_text()

    def listening(self) -> Object | None:
        assert self.process.poll() is None, self.log()
        line = re.search(r'^.*"message":"listening".*\n', self.log(), re.MULTILINE)
        return json.loads(line[0]) if line else None

    def get(self, port: str, path: str, token: str | None = None) -> Answer:
        connection = HTTPConnection(eventually(self.listening)[port].removeprefix("http://"), timeout=30)
        try:
            connection.request("GET", path, headers={"Authorization": f"Bearer {token}"} if token else {})
            response = connection.getresponse()
            return Answer(response.status, response.read().decode(), response.getheader("Location"))
        finally:
            connection.close()

    def probe(self, name: str) -> int:
        request = self.container[f"{name}Probe"]["httpGet"]
        return self.get(request["port"], request["path"]).status

    def channels(self) -> list[str]:
        answer = self.get("admin", "/api/v1/channels", self.env["DASHSPLICE_ADMIN_TOKEN"])
        return [channel["name"] for channel in json.loads(answer.body)["channels"]]


@contextmanager
def start(objects: list[Object], **secrets: dict[str, str]) -> Iterator[Pod]:
    with tempfile.TemporaryDirectory() as root:
        pod = Pod(objects, Path(root), secrets)
        try:
            yield pod
        finally:
            pod.process.kill()
            pod.process.wait()
