# The lab on the local cluster, whose Redis is a process on a port that is chosen at each start.
resources:
  - ../../../manifests/lab
patches:
  - patch: |
      apiVersion: v1
      kind: Secret
      metadata: {name: redis, namespace: worker-scaler}
      stringData: {url: "redis://LOCAL_REDIS_ADDRESS/0"}
