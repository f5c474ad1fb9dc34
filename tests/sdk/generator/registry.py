"""registry.py FOLDER: takes what curl, npm and cargo upload, and serves it from FOLDER.

It writes its address into FOLDER/url. Anything under /closed is refused.
"""

import base64
import functools
import json
import struct
import sys
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

folder = Path(sys.argv[1])


class Registry(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def end_headers(self):
        self.send_header("Connection", "close")
        super().end_headers()

    def do_PUT(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        files = {self.path[1:]: body}
        if self.path.startswith("/closed/"):
            return self.send_error(403)
        if self.path.startswith("/npm/"):
            attached = json.loads(body)["_attachments"].items()
            files = {f"npm/{n}": base64.b64decode(file["data"]) for n, file in attached}
        if self.path.startswith("/cargo/"):
            (size,) = struct.unpack_from("<I", body)
            crate = json.loads(body[4 : 4 + size])
            name, version = crate["name"], crate["vers"]
            entry = {"name": name, "vers": version, "deps": [], "features": {}}
            files = {
                f"cargo/{name}-{version}.crate": body[8 + size :],
                f"cargo/at/om/{name}": json.dumps(entry | {"cksum": "0" * 64}).encode(),
            }
        for name, contents in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(contents)
        self.send_response(200)
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"{}")


server = HTTPServer(("127.0.0.1", 0), functools.partial(Registry, directory=folder))
url = f"http://127.0.0.1:{server.server_port}"
config = {"dl": f"{url}/cargo/{{crate}}-{{version}}.crate", "api": f"{url}/cargo"}
(folder / "cargo").mkdir()
(folder / "cargo/config.json").write_text(json.dumps(config))
(folder / "new").write_text(url)
(folder / "new").rename(folder / "url")
server.serve_forever()
