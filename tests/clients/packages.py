"""`FOLDER URL` fills FOLDER with one tiny package for each toolchain, and two model replies, to be served at URL."""

import hashlib
import io
import json
import sys
import tarfile
import zipfile
from pathlib import Path

FOLDER, URL = Path(sys.argv[1]), sys.argv[2]


def put(path, content):
    (FOLDER / path).parent.mkdir(parents=True, exist_ok=True)
    (FOLDER / path).write_bytes(content if isinstance(content, bytes) else content.encode())
    return (FOLDER / path).read_bytes()


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    return buffer.getvalue()


def events(*all):
    return "".join((f"event: {one['type']}\n" if "type" in one else "") + f"data: {json.dumps(one)}\n\n" for one in all)


put("plain.txt", "it arrived\n")
put("page.html", "<p><script>document.write('it ' + 'arrived')</script>")

wheel, about = "probe-1.0-py3-none-any.whl", "probe-1.0.dist-info"
metadata = {
    f"{about}/METADATA": "Metadata-Version: 2.1\nName: probe\nVersion: 1.0\n",
    f"{about}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    f"{about}/RECORD": "probe.py,,\n",
}
put(wheel, zipped({"probe.py": "# it arrived", **metadata}))
put("simple/probe/index.html", f'<!DOCTYPE html><a href="{URL}/{wheel}">{wheel}</a>')

manifest = {"name": "probe", "version": "1.0.0"}
tarball = put("probe.tgz", tarred({"package/package.json": json.dumps(manifest), "package/index.js": "// it arrived"}))
release = {**manifest, "dist": {"tarball": f"{URL}/probe.tgz", "shasum": hashlib.sha1(tarball).hexdigest()}}
put("npm/probe", json.dumps({"name": "probe", "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": release}}))

package = '[package]\nname = "probe"\nversion = "1.0.0"\n'
crate = put("probe.crate", tarred({"probe-1.0.0/Cargo.toml": package, "probe-1.0.0/src/lib.rs": "// it arrived"}))
put("cargo/config.json", json.dumps({"dl": f"{URL}/{{crate}}.crate"}))
listed = {"name": "probe", "vers": "1.0.0", "deps": [], "features": {}, "cksum": hashlib.sha256(crate).hexdigest()}
put("cargo/pr/ob/probe", json.dumps(listed))

module = "module probe.test/m\n"
put("go/probe.test/m/@v/v1.0.0.info", json.dumps({"Version": "v1.0.0"}))
put("go/probe.test/m/@v/v1.0.0.mod", module)
put("go/probe.test/m/@v/v1.0.0.zip", zipped({"probe.test/m@v1.0.0/go.mod": module + "// it arrived"}))

parent = "<groupId>test</groupId><artifactId>probe</artifactId><version>1</version>"
project = "<project><modelVersion>4.0.0</modelVersion>{}</project>".format
pom = put("maven/test/probe/1/probe-1.pom", project(f"{parent}<packaging>pom</packaging><!-- it arrived -->"))
put("maven/test/probe/1/probe-1.pom.sha1", hashlib.sha1(pom).hexdigest())
central = f"<repositories><repository><id>central</id><url>{URL}/maven</url></repository></repositories>"
put("pom.xml", project(f"<parent>{parent}<relativePath/></parent><artifactId>child</artifactId>{central}"))

message = {"id": "m", "type": "message", "role": "assistant", "content": [], "model": "m", "usage": {}}
words = ["it ", "arrived"]
deltas = [{"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": one}} for one in words]
start = {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}
put("v1/messages", events({"type": "message_start", "message": message}, start, *deltas, {"type": "message_stop"}))
chunks = [{"id": "c", "choices": [{"index": 0, "delta": {"content": one}}]} for one in words]
put("v1/chat/completions", events(*chunks) + "data: [DONE]\n\n")
