"""A web server for rclone's http remote, on loopback and on a port of the kernel's choice."""

import http.server


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves files as a script's output is served: with no length, and only from the start."""

    def send_header(self, keyword, value):
        if keyword.lower() != "content-length":
            super().send_header(keyword, value)

    def log_message(self, *_):
        pass


def serve(rig, folder):
    """Returns the URL."""
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), lambda *arguments: Handler(*arguments, directory=folder))
    with server:
        rig.fork(server.serve_forever)
        return "http://%s:%d/" % server.server_address
