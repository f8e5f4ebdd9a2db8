"""A server on this machine that stands in for a publisher's."""

import http.server
import threading
from contextlib import contextmanager

from linbench.data import downloads


@contextmanager
def serving(content, monkeypatch):
    """Answers with each (status, body) of `server.first`, then with its `status` and `body`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            status, body = server.first.pop(0) if server.first else (server.status, server.body)
            if status is None:
                return  # hangs up without a word
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body, server.first = 0, 200, content, []
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(downloads, "_PAUSES_SECONDS", (0, 0))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
