apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - configmap.yaml
  - service.yaml
  - statefulset.yaml
images:
  # Add newName, and set newTag, for the image that you pushed.
  - name: allocdb-sidecar
    newTag: dev
