import contextlib
import errno
import hashlib
import os
import random
import socket
import threading
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from premov.cli.data import fetch_command
from premov.datasets import fetch
from premov.errors import PremovError

CHUNK = 1 << 16
CONTENT = random.Random(0).randbytes(16 * CHUNK)
FIGSHARE = [fetch.URL, *fetch._FALLBACKS[fetch.URL]]


def file(content=CONTENT, *, cut=None, ranges=True, length=True, shift=0):
    """An answer with the file, or the range asked for. ``cut`` hangs up after so many bytes."""

    def answer(start):
        if start and ranges:
            if start >= len(content):
                return 416, {"Content-Range": f"bytes */{len(content)}"}, b""
            start += shift
            code, body = 206, content[start:]
            headers = {"Content-Range": f"bytes {start}-{len(content) - 1}/{len(content)}"}
        else:
            code, headers, body = 200, {}, content
        if length:
            headers["Content-Length"] = len(body)
        return code, headers, body[:cut]

    return answer


def status(code, headers=None):
    return lambda start: (code, headers or {}, b"no zip")


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Stands in for both of figshare's addresses. It gives ``answers`` in turn, the last for ever.

    ``requests`` holds each request's path and first byte, and ``waits`` the pauses between them.
    """
    state = SimpleNamespace(answers=[file()], requests=[], waits=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "0").removeprefix("bytes=").rstrip("-"))
            answer = state.answers[min(len(state.requests), len(state.answers) - 1)]
            state.requests.append((self.path, start))
            if (response := answer(start)) is None:
                return
            code, headers, body = response
            self.send_response(code)
            for name, value in headers.items():
                self.send_header(name, str(value))
            self.end_headers()
            with contextlib.suppress(ConnectionError):  # the client need not read the body
                self.wfile.write(body)

    def loopback_only(host, *args, resolve=socket.getaddrinfo):
        if host != "127.0.0.1":
            pytest.fail(f"A test tried to reach {host}")
        return resolve(host, *args)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        here = f"http://127.0.0.1:{http.server_port}"
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
        monkeypatch.setattr(fetch, "URL", here + "/{}")
        monkeypatch.setattr(fetch, "_FALLBACKS", {fetch.URL: [here + "/api/{}"]})
        monkeypatch.setitem(fetch.FILES, "P2", (7, hashlib.md5(CONTENT).hexdigest()))
        monkeypatch.setattr(fetch, "sleep", state.waits.append)
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield state
        http.shutdown()


def assert_fetched(folder):
    assert fetch.fetch_way_eeg_gal(folder, ["2"]) == [folder / "P2.zip"]
    assert (folder / "P2.zip").read_bytes() == CONTENT
    assert [path.name for path in folder.iterdir()] == ["P2.zip"]


def test_the_addresses_are_figshares():
    assert [address.format(7) for address in FIGSHARE] == [
        "https://ndownloader.figshare.com/files/7",
        "https://api.figshare.com/v2/file/download/7",
    ]


def test_a_half_file_is_replaced_and_a_whole_one_is_kept(tmp_path, server, capsys):
    (tmp_path / "P2.zip").write_bytes(CONTENT[:100])
    for name in ("2", "P2"):
        fetch_command(Namespace(dataset="way_eeg_gal", out=tmp_path, subjects=[name]))
    assert (tmp_path / "P2.zip").read_bytes() == CONTENT
    assert server.requests == [("/7", 0)]
    assert f"data.root={tmp_path}" in capsys.readouterr().out


@pytest.mark.parametrize("length", [True, False])
def test_a_connection_may_break_any_number_of_times_while_bytes_arrive(tmp_path, server, length):
    server.answers = [file(cut=CHUNK, length=length)]
    assert_fetched(tmp_path)
    assert server.requests == [("/7", i * CHUNK) for i in range(16)]
    assert server.waits == [1] * 15


def test_a_later_call_resumes_and_the_range_survives_a_redirect(tmp_path, server):
    server.answers = [file(cut=CHUNK), status(503)]
    with pytest.raises(PremovError, match=r"P2.zip.*503.*where it stopped"):
        fetch.fetch_way_eeg_gal(tmp_path, ["2"])
    assert not (tmp_path / "P2.zip").exists()
    server.answers, server.requests = [status(302, {"Location": "/store"}), file()], []
    assert_fetched(tmp_path)
    assert server.requests == [("/7", CHUNK), ("/store", CHUNK)]


@pytest.mark.parametrize(
    ("partial", "answers", "starts"),
    [
        (CONTENT[:100], [file(ranges=False)], [100]),
        (CONTENT[:100], [file(shift=-10)], [100]),
        (CONTENT[:100], [file(shift=10), file()], [100, 100]),
        (CONTENT[:100], [status(416), file()], [100, 0]),
        (CONTENT[:100], [status(200, {"Content-Type": "text/html"}), file()], [100, 100]),
        (CONTENT, [file()], [len(CONTENT)]),
        (CONTENT + b"more", [file()], [len(CONTENT) + 4, 0]),
        (b"other", [file()], [5, 0]),
    ],
    ids=["no ranges", "earlier", "later", "416", "login page", "whole", "too long", "damaged"],
)
def test_resuming_gives_the_right_bytes(tmp_path, server, partial, answers, starts):
    (tmp_path / "P2.zip.partial").write_bytes(partial)
    server.answers = answers
    assert_fetched(tmp_path)
    assert [start for _, start in server.requests] == starts


@pytest.mark.parametrize(
    "answer",
    [*map(status, (202, 408, 429, 500, 503)), lambda start: None],
    ids=["202", "408", "429", "500", "503", "hung up"],
)
def test_a_busy_server_is_asked_at_both_addresses_ever_more_slowly(tmp_path, server, answer):
    server.answers = [answer] * 4 + [file()]
    assert_fetched(tmp_path)
    assert server.requests == [("/7", 0), ("/api/7", 0), ("/7", 0), ("/api/7", 0), ("/7", 0)]
    assert server.waits == [1, 2, 4, 8]


@pytest.mark.parametrize(("asked", "wait_s"), [(45, 45), (86400, 600), ("soon", 1)])
def test_the_server_may_say_how_long_to_wait(tmp_path, server, asked, wait_s):
    server.answers = [status(429, {"Retry-After": asked}), file()]
    assert_fetched(tmp_path)
    assert server.waits == [wait_s]


@pytest.mark.parametrize(
    "answer", [status(403), status(404), file(CONTENT[::-1])], ids=["403", "404", "changed"]
)
def test_the_second_address_serves_when_the_first_does_not(tmp_path, server, answer):
    server.answers = [answer, file()]
    assert_fetched(tmp_path)
    assert server.requests == [("/7", 0), ("/api/7", 0)]


@pytest.mark.parametrize(
    ("answer", "cause", "n_requests"),
    [
        (file(CONTENT[::-1]), "checksum", 3),
        (file(CONTENT[::-1], length=False), "checksum", 6),
        (file(cut=CHUNK, ranges=False), "Incomplete", 11),
        (status(202), "202", 11),
        (status(404), "404", 2),
    ],
    ids=["changed", "changed with no length", "always cut", "never ready", "missing"],
)
def test_a_hopeless_download_ends_and_leaves_no_zip(tmp_path, server, answer, cause, n_requests):
    server.answers = [answer]
    with pytest.raises(PremovError, match=f"P2.zip.*{cause}"):
        fetch.fetch_way_eeg_gal(tmp_path, ["2"])
    assert len(server.requests) == n_requests
    assert not (tmp_path / "P2.zip").exists()


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o002, 0o664), (0o077, 0o600)])
def test_the_zip_follows_the_umask(tmp_path, umask, mode):
    before = os.umask(umask)
    try:
        assert_fetched(tmp_path / "new")
    finally:
        os.umask(before)
    assert (tmp_path / "new" / "P2.zip").stat().st_mode & 0o777 == mode


def test_a_full_disk_stops_at_once_and_keeps_what_has_arrived(tmp_path, server, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(fetch.tqdm, "update", full)  # it runs after each write
        with pytest.raises(PremovError, match=r"P2.zip.*No space.*Free some space"):
            fetch.fetch_way_eeg_gal(tmp_path, ["2"])
    assert_fetched(tmp_path)
    assert server.requests == [("/7", 0), ("/7", CHUNK)]


def test_two_fetches_at_once_download_once(tmp_path, server, monkeypatch):
    started, waiting = threading.Event(), threading.Event()
    monkeypatch.setattr(fetch.log, "info", lambda *_: waiting.set())

    def once_the_other_waits(start):
        started.set()
        waiting.wait(30)
        return file()(start)

    server.answers = [once_the_other_waits]
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(fetch.fetch_way_eeg_gal, tmp_path, ["2"])
        started.wait(30)
        pool.submit(fetch.fetch_way_eeg_gal, tmp_path, ["2"]).result()
        first.result()
    assert waiting.is_set() and server.requests == [("/7", 0)]
    assert (tmp_path / "P2.zip").read_bytes() == CONTENT


def test_an_unknown_subject_is_refused_before_any_download(tmp_path, server):
    with pytest.raises(PremovError, match="no subject P13"):
        fetch.fetch_way_eeg_gal(tmp_path, ["2", "13"])
    assert not server.requests
