"""A download server on loopback that can misbehave."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


@contextmanager
def serving(content, drops=(), honours_range=True, status=200):
    """`drops` gives, for the first requests, how many bytes are sent before the
    connection is cut.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            wanted = self.headers.get("Range")
            number = len(server.ranges)
            server.ranges.append(wanted)
            start = int(wanted[6:-1]) if wanted and honours_range else 0
            if status != 200 or start >= len(content):
                self.send_error(416 if status == 200 else status)
                return
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(content) - start))
            if start:
                self.send_header(
                    "Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}"
                )
            self.end_headers()
            self.wfile.write(content[start:][: drops[number] if number < len(drops) else None])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.ranges = f"http://127.0.0.1:{server.server_port}/file", []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
