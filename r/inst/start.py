"""Starts bayescal's server apart from R, prints its first line, and ends. Any Python can run this far."""

import importlib.util
import os
import subprocess
import sys

r_process, log = sys.argv[1:]
if sys.version_info < (3, 11) or importlib.util.find_spec("bayescal") is None:
    print("missing")
    sys.exit()
# An interrupt at R's console must reach the server only through R.
apart = {"creationflags": subprocess.CREATE_NO_WINDOW} if os.name == "nt" else {"start_new_session": True}
code = "import sys; from bayescal.r_package.server import serve; serve(int(sys.argv[1]))"
with open(log, "wb") as errors:  # noqa: PTH123
    server = subprocess.Popen(
        [sys.executable, "-P", "-c", code, r_process],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=errors,
        **apart,
    )
print(server.stdout.readline().decode().strip())
