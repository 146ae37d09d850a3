apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: w
spec:
  scaleTargetRef:
    name: w
  cooldownPeriod: 0
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown:
          stabilizationWindowSeconds: 0
  triggers:
    - type: cron
      metadata:
        timezone: Asia/Kolkata
        start: $start
        end: $end
        desiredReplicas: "3"
    - type: redis
      metadata:
        address: $address
        listName: reports
        listLength: "10"
