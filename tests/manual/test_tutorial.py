"""Runs the tutorial's own commands in one shell, on free ports, and checks what they print."""

import os
import re
import signal
import socket
import subprocess
import tempfile
import unittest
from contextlib import ExitStack, suppress
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs/start/tutorial.md"
END_OF_BLOCK = "--- end of block\n"
# It takes half a minute, nearly all of it waiting for the live stream.
TIMEOUT_SECONDS = 120


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def run_page(folder: Path) -> dict[str, str]:
    """Gives each block of commands with what it printed."""
    ports = dict(zip(["8000", "8080", "9090"], free_ports(3)))
    page = re.sub(r"\b(8000|8080|9090)\b", lambda port: str(ports[port[0]]), PAGE.read_text())
    blocks = re.findall(r"^```sh\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)
    script = "".join(f"{block}echo {END_OF_BLOCK}" for block in blocks) + "wait\n"

    (folder / "bin").mkdir()
    (folder / "bin/dashsplice").symlink_to(Path(os.environ["DASHSPLICE"]).resolve(strict=True))
    environment = {
        "PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "DASHSPLICE_LISTEN": f"127.0.0.1:{ports['8080']}",
        "DASHSPLICE_ADMIN_LISTEN": f"127.0.0.1:{ports['9090']}",
    }
    # A file, since a job in the background would hold a pipe open after a failure.
    with (folder / "shell.log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-eu", "-o", "pipefail", "-c", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(TIMEOUT_SECONDS)
        status = shell.returncode
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()

    printed = (folder / "shell.log").read_text().split(END_OF_BLOCK)
    if status != 0:
        logs = "".join(f"\n{log.name}:\n{log.read_text()}" for log in folder.rglob("*.log"))
        commands = [*blocks, "wait"][len(printed) - 1]
        raise AssertionError(f"{'no end' if status is None else f'status {status}'} in:\n{commands}{logs}")
    return dict(zip(blocks, printed))


class Tutorial(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        with tempfile.TemporaryDirectory() as folder:
            cls.outputs = run_page(Path(folder))

    def printed_by(self, words: str) -> str:
        (printed,) = [printed for commands, printed in self.outputs.items() if words in commands]
        return printed

    def test_the_mpd_has_the_whole_ad_between_two_parts_of_the_film(self):
        before, ad, after = self.printed_by("<Period").splitlines()
        self.assertRegex(ad, r'id="[^"]*-ad1".* duration="PT6S"')
        self.assertNotIn("-ad", before + after)

    def test_the_playlist_has_the_whole_ad_between_two_parts_of_the_film(self):
        parts = self.printed_by("DISCONTINUITY").split("#EXT-X-DISCONTINUITY\n")
        before, ad, after = [part.splitlines() for part in parts]
        self.assertEqual([url.split("/")[4] for url in ad], ["segment", "creative", "creative"])
        for film in before, after:
            self.assertEqual({url.split("/")[3] for url in film}, {"live"})

    def test_check_finds_no_error_in_either(self):
        self.assertEqual(re.findall(r"(\d+) errors?", self.printed_by("dashsplice check")), ["0", "0"])

    def test_the_one_viewer_who_fetched_the_ad_is_counted_once(self):
        (call,) = self.printed_by("GET /impression").splitlines()
        self.assertIn('" 200 ', call)
