apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: w
spec:
  scaleTargetRef:
    name: w
  idleReplicaCount: 0
  minReplicaCount: 2
  cooldownPeriod: 1
  triggers:
    - type: redis-sentinel
      metadata:
        hosts: 127.0.0.1
        ports: "$port"
        sentinelMaster: $master
        listName: orders
      authenticationRef:
        name: redis
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: redis
spec:
  secretTargetRef:
    - parameter: password
      name: redis
      key: master
    - parameter: sentinelPassword
      name: redis
      key: sentinel
