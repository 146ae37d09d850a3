"""Kubernetes: calls, caches, Leases and Events. Objects are plain JSON until they are trimmed."""

import os

# `kubernetes.aio` asks for the home folder as it is imported, and raises where there is none, as
# under a uid that has no passwd entry. Runtimes that do set HOME for such a uid give it the root.
if os.path.expanduser("~") == "~":
    os.environ["HOME"] = "/"
