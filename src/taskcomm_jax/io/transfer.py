"""One file over HTTP, with a progress bar, retries, and the cause of a failure in plain words.

Pooch's own retries also repeat a 404, and start again from the first byte. Those of urllib3 stop
once the headers have arrived, whereas a slow host tends to fail in the middle of a large file.
"""

import errno
import http.client
import socket
import ssl
from collections.abc import Iterator
from pathlib import Path
from time import sleep
from typing import IO, NamedTuple

import requests

from taskcomm_jax.runtime.progress import announce, progress_bar

# The pauses between attempts that bring nothing new.
_WAITS_S = (1, 2, 4, 8)
_LONGEST_WAIT_S = 60
_TRANSIENT_STATUSES = (408, 425, 429, 500, 502, 503, 504)
_TRANSIENT_ERRNOS = (errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH)
_CHUNK_BYTES = 1 << 16


class Failure(NamedTuple):
    """Why a download failed.

    Attributes:
        cause: a clause for a message.
        transient: whether another attempt may succeed.
        wait_s: the pause that the server asked for.
    """

    cause: str
    transient: bool = False
    wait_s: int = 0


def download(url: str, path: Path, timeout_s: float) -> None:
    """Write what `url` serves to `path`. The error of the last attempt is raised as it is."""
    waits, furthest = iter(_WAITS_S), 0
    with path.open("wb") as file:
        while True:
            try:
                return _append(url, file, timeout_s)
            except requests.RequestException as error:
                if file.tell() > furthest:  # A host that keeps delivering is never given up on.
                    waits, furthest = iter(_WAITS_S), file.tell()
                failure = diagnose(error)
                if not failure.transient or (wait_s := next(waits, None)) is None:
                    raise
                wait_s = min(max(wait_s, failure.wait_s), _LONGEST_WAIT_S)
                announce(f"The download failed: {failure.cause}. Trying again in {wait_s} s.")
                sleep(wait_s)


def _append(url: str, file: IO[bytes], timeout_s: float) -> None:
    """One attempt, which asks only for the bytes that `file` lacks."""
    # Lengths and ranges count the bytes that are sent, so the server must not compress them.
    headers = {"Accept-Encoding": "identity"}
    if file.tell():
        headers["Range"] = f"bytes={file.tell()}-"
    with requests.get(url, headers=headers, stream=True, timeout=timeout_s) as response:
        if response.status_code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and file.tell():
            return  # The last attempt broke off after the last byte.
        response.raise_for_status()
        if response.status_code != http.HTTPStatus.PARTIAL_CONTENT:  # A server may ignore Range.
            file.seek(0)
            file.truncate()
        length = response.headers.get("Content-Length", "")
        total = file.tell() + int(length) if length.isdecimal() else None
        of_total = f" of {total / 1e6:.1f}" if total else ""
        with progress_bar("Downloading", total) as advance:
            advance(file.tell(), "")
            for chunk in response.iter_content(_CHUNK_BYTES):
                file.write(chunk)
                advance(len(chunk), f"{file.tell() / 1e6:.1f}{of_total} MB")


def diagnose(error: BaseException) -> Failure:
    """The cause of an error of any HTTP library, which wraps that of the socket several times."""
    chain = list(_chain(error))
    proxy = any(type(link).__name__ == "ProxyError" for link in chain)
    for link in chain:
        if failure := _known_failure(link, "the proxy" if proxy else "the server"):
            return failure
    last = chain[-1]
    text = getattr(last, "strerror", None) or str(last).strip().partition("\n")[0].rstrip(".: ")
    return Failure(text or type(last).__name__)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def _known_failure(error: BaseException, peer: str) -> Failure | None:
    response = getattr(error, "response", None)
    if response is not None and (status := getattr(response, "status_code", 0)) >= 400:
        wait = response.headers.get("Retry-After", "")
        cause = f"{peer} answered {status} {http.client.responses.get(status, '')}".rstrip()
        return Failure(cause, status in _TRANSIENT_STATUSES, int(wait) if wait.isdecimal() else 0)
    match error:
        case ssl.SSLCertVerificationError():
            reason = getattr(error, "verify_message", error.strerror)
            return Failure(f"{peer}'s certificate is not trusted: {reason}")
        case socket.gaierror():
            cause = f"{peer}'s name could not be looked up, so this machine may be offline"
            return Failure(cause, error.errno == socket.EAI_AGAIN)
        case TimeoutError():
            return Failure(f"the connection to {peer} timed out", True)
        case ConnectionRefusedError():
            return Failure(f"{peer} refused the connection", True)
        case ConnectionError() | ssl.SSLEOFError() | requests.exceptions.ChunkedEncodingError():
            return Failure("the connection was closed before the end of the file", True)
        case OSError() if error.errno in _TRANSIENT_ERRNOS:
            return Failure(f"{peer} is unreachable, so this machine may be offline", True)
    return None
