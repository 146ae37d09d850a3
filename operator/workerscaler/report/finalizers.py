"""Removing the finalizer of release 0.1.0, which blocks deletion once that operator is gone."""

from workerscaler.api.base import Json
from workerscaler.kube.finalizers import without_finalizer
from workerscaler.kube.kinds import SCALER, key_of
from workerscaler.report.cluster import Cluster, Refused


def strip_all(cluster: Cluster, namespace: str | None) -> int:
    """Returns how many scalers had it."""
    try:
        scalers = cluster.list(SCALER, namespace)
    except Refused as refusal:
        if refusal.status != 404:
            raise
        return 0  # the CRD is gone already
    return sum(strip(cluster, scaler) for scaler in scalers)


def strip(cluster: Cluster, scaler: Json | None) -> bool:
    while scaler and (change := without_finalizer(scaler)):
        try:
            cluster.patch(SCALER, key_of(scaler), change)
            return True
        except Refused as refusal:
            if refusal.status not in (404, 409):
                raise
            scaler = cluster.get(SCALER, key_of(scaler))
    return False
