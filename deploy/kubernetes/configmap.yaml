apiVersion: v1
kind: ConfigMap
metadata:
  name: example-resources
data:
  workers.txt: |
    worker-0
    worker-1
    worker-2
    worker-3
