import hashlib
import threading
from argparse import Namespace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from premov.cli.fetch import run
from premov.datasets import fetch
from premov.errors import PremovError

CONTENT = b"a zip" * 1000


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Stands in for figshare in every test here."""
    state = SimpleNamespace(status=200, body=CONTENT, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            self.send_response(state.status)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(state.body)

    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(fetch, "URL", f"http://127.0.0.1:{http.server_port}/{{}}")
        monkeypatch.setitem(fetch.FILES, "P2", (7, hashlib.md5(CONTENT).hexdigest()))
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield state
        http.shutdown()


def test_a_half_file_is_replaced_and_a_whole_one_is_kept(tmp_path, server, capsys):
    (tmp_path / "P2.zip").write_bytes(CONTENT[:100])
    for name in ("2", "P2"):
        run(Namespace(dataset="way_eeg_gal", out=tmp_path, subjects=[name]))
    assert (tmp_path / "P2.zip").read_bytes() == CONTENT
    assert server.requests == ["/7"]
    assert f"data.root={tmp_path}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [(200, CONTENT[::-1], "checksum"), (200, CONTENT[:99], "Incomplete"), (404, CONTENT, "404")],
    ids=["changed", "cut", "missing"],
)
def test_a_failed_download_leaves_nothing(tmp_path, server, status, body, cause):
    server.status, server.body = status, body
    with pytest.raises(PremovError, match=f"P2.zip.*{cause}"):
        fetch.fetch_way_eeg_gal(tmp_path, ["2"])
    assert not list(tmp_path.iterdir())


def test_an_unknown_person_is_refused_before_any_download(tmp_path, server):
    with pytest.raises(PremovError, match="no subject P13"):
        fetch.fetch_way_eeg_gal(tmp_path, ["2", "13"])
    assert not server.requests
