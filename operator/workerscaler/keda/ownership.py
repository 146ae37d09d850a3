"""Labels and annotations by which a deployment tool claims an object.

On a WorkerScaler that the tool did not make, they would have it pruned as a leftover.
"""

import re

from workerscaler.api.base import Json
from workerscaler.keda.fields import Fields
from workerscaler.keda.notes import Notes

_CLAIMS = re.compile(
    r"app\.kubernetes\.io/(managed-by|instance)|heritage|release|chart"
    r"|([\w.-]+\.)?(helm\.sh|argoproj\.io|fluxcd\.io|k14s\.io|cattle\.io|skaffold\.dev|werf\.io"
    r"|spinnaker\.io|tanka\.dev|configmanagement\.gke\.io|configsync\.gke\.io"
    r"|applyset\.kubernetes\.io|config\.k8s\.io)/.*"
)


def own_labels(metadata: Fields, notes: Notes) -> Json:
    """The labels to copy."""
    labels, annotations = metadata.child("labels"), metadata.child("annotations")
    claims = []
    for given in (labels, annotations):
        for key in filter(_CLAIMS.fullmatch, given):
            given.take(key)
            claims.append(key)
    if metadata.take("ownerReferences"):
        claims.append("ownerReferences")
    if claims:
        notes.to_do(
            "if a chart, a repository or a controller makes this object, replace it there, or it"
            " comes back. Its marks are not copied, as they could have the scaler pruned: "
            + ", ".join(map(Fields(None).at, claims))
        )
    return {key: labels.text(key) for key in labels if key not in claims and "keda.sh/" not in key}
