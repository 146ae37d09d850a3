apiVersion: v2
name: workerscaler
description: A Kubernetes autoscaler for workers whose queues are in Redis
type: application
version: 0.1.1
appVersion: 0.1.1
kubeVersion: ">=1.29.0-0"
keywords: [autoscaling, redis, valkey, streams, celery, bullmq, rq, sidekiq]
