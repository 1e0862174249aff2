"""The binary, started with the rendered arguments, environment and rules."""

import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from chart import EVERYTHING, GKE, find, render
from pod import eventually, start


@pytest.fixture
def redis(tmp_path):
    # Bound and not listening, which keeps the port from others while Redis can still take it.
    with socket.socket() as held:
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        port, log = held.getsockname()[1], tmp_path / "redis.log"
        log.touch()
        options = f"--bind 127.0.0.1 --port {port} --requirepass secret --logfile {log.name}"
        with subprocess.Popen(["redis-server", *options.split()], cwd=tmp_path) as server:
            try:
                eventually(lambda: "Ready to accept connections" in log.read_text())
                yield f"redis://:secret@127.0.0.1:{port}", server
            finally:
                server.kill()


@pytest.fixture
def bucket():
    """Refuses each request, and notes its path and signature."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.path, self.headers["Authorization"]))
            self.send_error(403)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


def test_the_defaults_pass_their_probes_and_need_the_token():
    with start(render()) as pod:
        assert [pod.probe(name) for name in ("startup", "readiness", "liveness")] == [200] * 3
        assert pod.get("admin", "/api/v1/channels").status == 401
        assert pod.channels() == ["example"]
        assert (pod.root / "var/lib/dashsplice/format.json").exists()


def test_each_secret_and_setting_reaches_the_proxy(redis, bucket):
    (url, server), (endpoint, requests) = redis, bucket
    objects = render(EVERYTHING, f"--set=conditioning.s3.endpoint={endpoint}")
    keys = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret"}
    tokens = {"token": "t0ken", "read": "l00k"}
    with start(objects, admin=tokens, redis={"url": url}, s3=keys) as pod:
        assert pod.channels() == ["24", "news"]
        assert pod.get("admin", "/api/v1/channels", tokens["read"]).status == 200
        assert pod.env["DASHSPLICE_ADMIN_TOKEN"] == tokens["token"]
        assert pod.get("player", "/v1/dash/news/a.mpd").location.startswith(
            "https://ssai.example/v1/dash/news/"
        )
        path, signature = requests[0]
        assert path == "/ads/conditioned/format.json"
        assert "Credential=key/" in signature and "/eu-west-1/" in signature

        eventually(lambda: "dashsplice_store_up 1" in pod.get("admin", "/metrics").body)
        server.kill()
        eventually(lambda: "dashsplice_store_up 0" in pod.get("admin", "/metrics").body)
        assert pod.probe("readiness") == 200


def test_conditioning_can_be_turned_off():
    with start(render("--set=conditioning.enabled=false")) as pod:
        assert pod.probe("readiness") == 200
        assert "ffmpeg is not on the PATH" in pod.log()


def test_new_rules_arrive_without_a_restart():
    before, after = render(), render('--set-literal=rules.sport=origin.url = "https://cdn.example/sport/"')
    assert find(before, "Deployment") == find(after, "Deployment")
    with start(before) as pod:
        assert pod.channels() == ["example"]
        pod.mount(after)
        eventually(lambda: "sport" in pod.channels())


def test_a_stopping_pod_is_unready_and_still_serves():
    with start(render("--set=drainDelaySeconds=600")) as pod:
        assert pod.spec["terminationGracePeriodSeconds"] > 600 + 15
        assert pod.probe("readiness") == 200
        pod.process.terminate()
        eventually(lambda: pod.probe("readiness") == 503)
        assert pod.probe("liveness") == 200
        assert pod.get("player", "/v1/dash/example/a.mpd").status == 302


def test_gkes_load_balancer_finds_a_pod_healthy_until_it_stops():
    with start(render(GKE, "--set=drainDelaySeconds=600")) as pod:
        # With no readiness probe on the port that it serves, GKE asks for / there.
        assert pod.container["readinessProbe"]["httpGet"]["port"] != "player"
        assert pod.get("player", "/").status == 200
        assert int(pod.env["DASHSPLICE_IDLE_TIMEOUT"].removesuffix("s")) > 600
        pod.process.terminate()
        eventually(lambda: pod.get("player", "/").status == 503)
