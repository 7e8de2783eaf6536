# Scales on each worker's lag, summed over its partitions. The cluster must serve that as a custom
# metric; docs/deployment.md has the rule for prometheus-adapter. Without it the minimum runs.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: driftline-worker
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: driftline-worker}
  minReplicas: 2
  # At most the number of input partitions: further workers would own nothing.
  maxReplicas: 8
  metrics:
    - type: Pods
      pods:
        metric: {name: driftline_lag_records}
        target: {type: AverageValue, averageValue: 500k}
  # Every change moves partitions, whose restore adds lag of its own for a while.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 120
      policies: [{type: Pods, value: 2, periodSeconds: 180}]
    scaleDown:
      stabilizationWindowSeconds: 900
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
