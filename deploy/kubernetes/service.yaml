# This names the pod, and lets Prometheus find it. Reservations go over the socket alone.
apiVersion: v1
kind: Service
metadata:
  name: example
  labels:
    app.kubernetes.io/name: example
spec:
  clusterIP: None
  # A sidecar that is not ready is the one most worth scraping.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: example
  ports:
    - name: allocdb-http
      port: 9464
      targetPort: 9464
