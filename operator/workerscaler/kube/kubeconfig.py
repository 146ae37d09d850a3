"""Kubeconfig files, merged as kubectl merges them.

The first file that names a cluster, a user or a context supplies the whole of it, and the first
that has a current context chooses. A relative path starts at the folder of the file that holds it.
The Python client lets the last file choose, and so can reach another cluster than kubectl does.
"""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import yaml

from workerscaler.api.base import Json
from workerscaler.runtime.errors import UserError

_PATHS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")


class Context(NamedTuple):
    cluster: Json
    user: Json
    namespace: str | None


@dataclass
class Kubeconfig:
    current: str = ""
    entries: dict[tuple[str, str], Json] = field(default_factory=dict, repr=False)

    def select(self, name: str | None) -> Context | None:
        """None if no context is chosen. Raises UserError."""
        if not (name := name or self.current):
            return None
        if (context := self.entries.get(("context", name))) is None:
            raise UserError(f"it has no context {name!r}")
        cluster = self.entries.get(("cluster", context.get("cluster", "")), {})
        if not cluster.get("server"):
            raise UserError(f"context {name!r} names no cluster that has a server")
        user = self.entries.get(("user", context.get("user", "")), {})
        return Context(cluster, user, context.get("namespace"))


def search_path() -> list[str]:
    listed = os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
    return [path for path in dict.fromkeys(listed.split(os.pathsep)) if path]


def merge(paths: list[str]) -> Kubeconfig:
    """Files that don't exist are skipped. Raises UserError."""
    merged = Kubeconfig()
    for path in paths:
        try:
            one = _read(Path(os.path.abspath(path)))
        except FileNotFoundError:
            continue
        except OSError as error:
            raise UserError(f"can't read the kubeconfig {path}: {error.strerror}") from None
        except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError, RecursionError):
            # A parser's message may quote a line with a token.
            raise UserError(f"can't read {path} as a kubeconfig") from None
        merged = Kubeconfig(merged.current or one.current, one.entries | merged.entries)
    return merged


def _read(path: Path) -> Kubeconfig:
    text = path.read_bytes()
    try:
        document = json.loads(text) or {}  # which may have tabs, as YAML may not
    except ValueError:
        document = yaml.safe_load(text) or {}
    found = Kubeconfig(document.get("current-context") or "")
    for kind in ("cluster", "user", "context"):
        for item in document.get(f"{kind}s") or ():
            name = item.get("name") or ""
            if (kind, name) in found.entries:
                raise UserError(f"the kubeconfig {path} has two {kind}s named {name!r}")
            found.entries[kind, name] = _anchored(dict(item.get(kind) or {}), path.parent)
    return found


def _anchored(entry: Json, folder: Path) -> Json:
    for key in filter(entry.get, _PATHS):
        entry[key] = os.path.join(folder, entry[key])
    plugin = entry.get("exec") or {}
    if os.sep in plugin.get("command", ""):  # a bare name is looked up on PATH
        entry["exec"] = plugin | {"command": os.path.join(folder, plugin["command"])}
    return entry
