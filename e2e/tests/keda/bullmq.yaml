apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: w
spec:
  scaleTargetRef:
    name: w
  pollingInterval: 15
  cooldownPeriod: 1
  maxReplicaCount: 10
  triggers:
    - type: redis
      metadata:
        address: $address
        listName: bull:video:wait
        listLength: "1"
        activationListLength: "2"
