"""The finalizer that release 0.1.0 put on each scaler."""

from workerscaler.api.base import FINALIZER, Json


def without_finalizer(scaler: Json) -> Json | None:
    """The merge patch that removes it, if it is there."""
    metadata = scaler["metadata"]
    if FINALIZER not in metadata.get("finalizers", ()):
        return None
    others = [name for name in metadata["finalizers"] if name != FINALIZER]
    # The patch replaces the whole list, so it must fail if someone else has changed that.
    return {"metadata": {"finalizers": others, "resourceVersion": metadata["resourceVersion"]}}
