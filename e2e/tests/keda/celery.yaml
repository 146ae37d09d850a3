apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: w
spec:
  scaleTargetRef:
    name: w
  minReplicaCount: 1
  triggers:
    - type: redis
      metadata:
        address: $address
        passwordFromEnv: BROKER_PASSWORD
        databaseIndex: "1"
        listName: celery
        listLength: "2"
    - type: redis
      metadata:
        address: $address
        passwordFromEnv: BROKER_PASSWORD
        databaseIndex: "1"
        listName: mail
        listLength: "2"
