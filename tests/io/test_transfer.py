"""Downloads from a server on the loopback interface that fails as public hosts do."""

import errno
import hashlib
import re
import socket
import ssl
import sys
import threading
import types
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import requests

from taskcomm_jax import InputError, load_weights
from taskcomm_jax.io import download, transfer

CONTENT = np.random.default_rng(0).bytes(1_000_000)
PART = 1 << 17


class Host(BaseHTTPRequestHandler):
    """Each request meets the next of the server's `faults`, and the rest are served."""

    def do_GET(self):
        server = self.server
        fault = server.faults.pop(0) if server.faults else None
        start = int(re.sub(r"\D", "", self.headers.get("Range", "0"))) if server.resumes else 0
        server.starts.append(start)
        if fault == "silent":
            server.finished.wait()
        if fault in ("silent", "hung up"):
            return
        status = fault if isinstance(fault, int) else 206 if start else 200
        body = {"damaged": CONTENT[::-1], "login": b"<!DOCTYPE html>"}.get(fault, CONTENT[start:])
        self.send_response(status)
        if status == 429:
            self.send_header("Retry-After", "30")
        if fault != "no length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if status < 400:
            self.wfile.write(body[:PART] if fault in ("cut", "stalled") else body)
        if fault == "stalled":
            server.finished.wait()

    def log_message(self, *_):
        pass


@pytest.fixture
def host(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Host)
    server.faults, server.starts, server.waits, server.resumes = [], [], [], True
    server.finished, server.url = threading.Event(), f"http://127.0.0.1:{server.server_port}/"
    files = {"set.bin": hashlib.sha256(CONTENT).hexdigest()}
    monkeypatch.setitem(download.OFFICIAL, "set", (server.url, files))
    monkeypatch.setattr(transfer, "sleep", server.waits.append)
    monkeypatch.setenv("TASKCOMM_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.finished.set()
    server.shutdown()
    server.server_close()


def fetched():
    return (download.fetch("set") / "set.bin").read_bytes()


@pytest.mark.parametrize(
    ("faults", "waits", "said"),
    [
        ([], [], "100%"),
        (["no length"], [], "1.0 MB"),
        ([503, 502, 500], [1, 2, 4], "answered 503 Service Unavailable. Trying again in 1 s"),
        ([429], [30], "429 Too Many Requests"),
        (["hung up"], [1], "connection was closed"),
        (["damaged"], [], "1.0 of 1.0 MB"),
    ],
)
def test_a_fault_that_passes_is_waited_out(faults, waits, said, host, capsys):
    host.faults += faults
    assert fetched() == CONTENT
    assert host.waits == waits and len(host.starts) > len(waits)
    shown = capsys.readouterr()
    assert said in shown.err and not shown.out


@pytest.mark.parametrize("fault", ["silent", "stalled"])
def test_a_host_that_stops_sending_is_tried_again(fault, host, monkeypatch, capsys):
    monkeypatch.setattr(download, "TIMEOUT_S", 0.3)
    host.faults.append(fault)
    assert fetched() == CONTENT and "timed out" in capsys.readouterr().err


def test_a_download_goes_on_from_each_cut_however_many_there_are(host):
    host.faults += ["cut"] * 7
    assert fetched() == CONTENT
    assert host.starts == list(range(0, 8 * PART, PART))


def test_a_host_that_cannot_resume_sends_the_whole_file_again(host):
    host.faults, host.resumes = ["cut", "cut"], False
    assert fetched() == CONTENT and len(host.starts) == 3


@pytest.mark.parametrize(
    ("fault", "attempts", "cause"),
    [
        (503, 5, "answered 503 Service Unavailable"),
        (404, 1, "answered 404 Not Found"),
        (403, 1, "answered 403 Forbidden"),
        ("cut", 5, "closed before the end of the file"),
        ("damaged", 2, "wrong checksum: fetch"),
        ("login", 2, "wrong checksum .a web page came instead"),
    ],
)
def test_a_fault_that_lasts_is_named_and_leaves_nothing(fault, attempts, cause, host, tmp_path):
    host.faults, host.resumes = [fault] * 20, False
    with pytest.raises(InputError, match=cause):
        fetched()
    assert len(host.starts) == attempts and not list((tmp_path / "set").iterdir())


@pytest.mark.parametrize(
    ("error", "waits", "cause"),
    [
        (socket.gaierror(socket.EAI_NONAME, "Unknown"), [], "name could not be looked up"),
        (socket.gaierror(socket.EAI_AGAIN, "Later"), [1, 2, 4, 8], "name could not be looked up"),
        (OSError(errno.ENETUNREACH, "Unreachable"), [1, 2, 4, 8], "may be offline"),
        (ssl.SSLCertVerificationError(1, "expired"), [], "certificate is not trusted"),
    ],
)
def test_the_sockets_own_error_is_found(error, waits, cause, host, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    with pytest.raises(InputError, match=cause):
        fetched()
    assert host.waits == waits


def test_a_dead_proxy_is_told_from_a_dead_server(host, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        with pytest.raises(InputError, match="the proxy refused the connection"):
            fetched()


def test_a_fault_of_the_disk_is_not_blamed_on_the_network(host, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "open", full)
    with pytest.raises(InputError, match=r"Cannot write the cache .*\(No space left on device\)"):
        fetched()
    assert not host.waits


def test_the_cause_behind_the_hubs_error_is_named(host, monkeypatch):
    def from_hub(*_names, revision):
        try:
            with requests.get(host.url, timeout=10, stream=True) as response:
                response.raise_for_status()
        except requests.HTTPError as error:
            raise FileNotFoundError("Please check your connection.") from error

    host.faults.append(503)
    hub = types.SimpleNamespace(hf_hub_download=from_hub)
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    with pytest.raises(InputError, match="503 Service Unavailable"):
        load_weights()


def test_the_authors_files_are_addressed_by_their_whole_commit():
    assert "/dfbba3b636d3aba5c8844e2393ead6657acd3518/" in download.OFFICIAL["modelnet10"][0]
