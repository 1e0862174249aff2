"""Runs dashsplice over a corpus of public documents: corpus.py BINARY SHARED."""

import json
import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

BINARY, SHARED = sys.argv[1], Path(sys.argv[2]).resolve()
CORPUS = SHARED / "corpus"
URL = "https://origin.test/a/b/index.mpd"
REFUSED_AS_HLS: dict[str, str] = {}
sys.dont_write_bytecode = True
sys.path.insert(0, str(SHARED / "tools"))
import hlscheck  # noqa: E402
import mpdcheck  # noqa: E402


def run(*args: str | Path) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run([BINARY, *args], capture_output=True, timeout=60, check=False)


def schema_errors(document: bytes) -> str:
    command = ["xmllint", "--nonet", "--noout", "--schema", str(CORPUS / "schema/DASH-MPD.xsd"), "-"]
    result = subprocess.run(command, input=document, capture_output=True, check=False)
    return result.stderr.decode()[:400] if result.returncode else ""


def count(document: bytes, *names: str) -> int:
    return sum(mpdcheck.name(e) in names for e in ET.fromstring(document.lstrip()).iter())


def cut_times(origin: mpdcheck.Mpd) -> list[str]:
    """Early and late in the segments of the first and last Periods, on and off the grid."""
    times = []
    for period in (origin.periods[0], origin.periods[-1]):
        start, end = period.start, period.end or period.start + 60
        for track in period.tracks[:1]:
            if track.runs and track.explicit:
                start = max(start, period.start + (track.runs[0].t - track.pto) / track.scale)
                end = period.start + ((track.end or track.runs[0].t + 60 * track.scale) - track.pto) / track.scale
            elif origin.dynamic and period.end is None and origin.root.get("availabilityStartTime"):
                anchor = ET.Element("MPD", publishTime=origin.root.get("availabilityStartTime", "").strip())
                age = mpdcheck.published(origin) - mpdcheck.published(mpdcheck.Mpd(anchor, []))
                end = max(end, int(age.total_seconds()))
                start = max(start, end - 30)
        times += [f"{float(start + (end - start) * share):.3f}" for share in (0.37, 0.8)]
    return sorted(set(times))


def split_faults(path: Path) -> Iterator[str]:
    document = path.read_bytes()
    valid = not schema_errors(document)
    times = cut_times(mpdcheck.read(document, URL))
    for at in (times[:1], times):
        result = run("stitch", path, "--mode", "split", "--base-url", URL, *(f"--at={t}" for t in at))
        if result.returncode:
            yield f"at {at}: {result.stderr.decode()}"
            return
        faults = mpdcheck.judge(mpdcheck.read(document, URL), mpdcheck.read(result.stdout, URL))
        yield from (f"at {at}: {fault}" for fault in faults[:3])
        if valid and (errors := schema_errors(result.stdout)):
            yield f"at {at}: {errors}"
        if count(result.stdout, "Event") != count(document, "Event"):
            yield f"at {at}: {count(result.stdout, 'Event')} Events of {count(document, 'Event')}"


def hls_faults(path: Path) -> Iterator[str]:
    """The MPD as HLS, whole and with two seams, is legal or is refused with a reason."""
    times = cut_times(mpdcheck.read(path.read_bytes(), URL))
    for at in ([], times):
        with tempfile.TemporaryDirectory() as folder:
            cuts = (f"--at={t}" for t in at)
            result = run("stitch", path, "--mode", "split", "--base-url", URL, "--hls", folder, *cuts)
            _, is_refused, reason = result.stderr.decode().partition("it cannot be given as HLS: ")
            if result.returncode:
                if result.returncode != 1 or not is_refused:
                    yield f"at {at}: {result.stderr.decode()}"
                REFUSED_AS_HLS[path.name] = reason.strip()
                return
            multivariant = hlscheck.load(f"{folder}/index.m3u8")
            faults = hlscheck.judge(multivariant, hlscheck.load_media(multivariant), hlscheck.SLACK)
            yield from (f"at {at}: {fault}" for fault in faults[:3])


def break_faults(name: str, expected: list[list[float | None]]) -> Iterator[str]:
    found = json.loads(run("inspect", CORPUS / "mpd" / name, "--json").stdout)["breaks"]
    rounded = [[None if b[key] is None else round(b[key], 3) for key in ("start", "duration")] for b in found]
    if rounded != expected:
        yield f"breaks are {rounded}, expected {expected}"


def holds(found: object, expected: object) -> bool:
    if isinstance(expected, dict) and isinstance(found, dict):
        return all(key in found and holds(found[key], value) for key, value in expected.items())
    if isinstance(expected, list) and isinstance(found, list):
        return len(found) == len(expected) and all(map(holds, found, expected))
    return found == expected


def cue_faults(cue: str, expected: object) -> Iterator[str]:
    result = run("cue", cue, "--json")
    if result.returncode or not holds(json.loads(result.stdout), expected):
        yield (result.stdout + result.stderr).decode()


def ad_faults(path: Path) -> Iterator[str]:
    result = run("inspect", path, "--json")
    if result.returncode:
        yield result.stderr.decode()
        return
    is_vmap = count(path.read_bytes(), "VMAP") > 0
    key, names = ("breaks", ["AdBreak"]) if is_vmap else ("ads", ["InLine", "Wrapper"])
    if len(json.loads(result.stdout)[key]) != count(path.read_bytes(), *names):
        yield f"wrong number of {key}"


def cases() -> Iterator[tuple[str, Iterator[str]]]:
    for path in sorted((CORPUS / "mpd").glob("*.mpd")):
        yield f"split {path.name}", split_faults(path)
        yield f"hls {path.name}", hls_faults(path)
    for name, expected in json.loads((CORPUS / "breaks.json").read_text()).items():
        yield f"breaks {name}", break_faults(name, expected)
    for vector in json.loads((CORPUS / "scte35/vectors.json").read_text()):
        yield f"cue {vector['name']}", cue_faults(vector["base64"], vector["expected"])
    for path in sorted((CORPUS / "vast").glob("*.xml")):
        yield f"inspect {path.name}", ad_faults(path)


def main() -> int:
    passed = failed = 0
    for name, faults in cases():
        found = list(faults)
        for fault in found:
            print(f"{name}: {fault}")
        passed, failed = passed + (not found), failed + bool(found)
    for name, reason in REFUSED_AS_HLS.items():
        print(f"not as HLS: {name}: {reason}")
    print(f"corpus: {passed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
