apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: w
spec:
  scaleTargetRef:
    apiVersion: $api_version
    kind: Rollout
    name: w
  minReplicaCount: 1
  triggers:
    - type: redis
      metadata:
        addressFromEnv: REDIS
        listName: thumbnails
