# An application with AllocDB beside it. Needs Kubernetes 1.29 or later, and a CSI volume.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: example
  labels:
    app.kubernetes.io/name: example
spec:
  # Each pod is a database of its own. A second replica would grant the same
  # names again, knowing nothing of the first.
  replicas: 1
  serviceName: example
  selector:
    matchLabels:
      app.kubernetes.io/name: example
  template:
    metadata:
      labels:
        app.kubernetes.io/name: example
      annotations:
        kubectl.kubernetes.io/default-container: app
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The sidecar is stopped after the application, in what is left of this.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        # Every container gets this group. It lets the sidecar write to its
        # volumes, and the application open the socket.
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: allocdb
          image: allocdb-sidecar
          restartPolicy: Always
          args:
            - serve
            - --data=/var/lib/allocdb
            - --http=:9464
            - --log-format=json
            - --allow-uid=1000
            - --admin-uid=65532
            - --max-resources=100000
            - --max-reservations=100000
            - --max-operations=100000
            - --max-connections=64
            # Add this after the first start, so that a wrong or empty volume is an error.
            # - --must-exist
          env:
            - name: ALLOCDB_SOCKET
              value: /run/allocdb/allocdb.sock
          ports:
            - name: allocdb-http
              containerPort: 9464
          # The probe that can kill asks /livez, which passes during a
          # recovery of any length. Clients wait for it to end.
          livenessProbe:
            httpGet:
              path: /livez
              port: allocdb-http
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: allocdb-http
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            # Keep memory a quarter above the worst_case_memory_mib that the sidecar
            # logs for the limits above. A CPU limit would stall every request.
            requests:
              cpu: 100m
              memory: 480Mi
            limits:
              memory: 480Mi
          securityContext:
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: allocdb-socket
              mountPath: /run/allocdb
            - name: allocdb-data
              mountPath: /var/lib/allocdb
        # Names that already exist are left as they are, so this can run at every start.
        - name: create-resources
          image: allocdb-sidecar
          args: [create, --pool=workers, --from=/etc/example/workers.txt, --timeout=10m]
          env:
            - name: ALLOCDB_SOCKET
              value: /run/allocdb/allocdb.sock
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
            limits:
              memory: 64Mi
          securityContext:
            runAsUser: 1000
            runAsGroup: 1000
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: allocdb-socket
              mountPath: /run/allocdb
            - name: resources
              mountPath: /etc/example
              readOnly: true
      containers:
        # Put your application here. This one holds a worker for as long as it
        # runs, and prints what happens to the resources.
        - name: app
          image: allocdb-sidecar
          args: [run, --pool=workers, --wait=10m, --, /allocdb-sidecar, watch]
          env:
            - name: ALLOCDB_SOCKET
              value: /run/allocdb/allocdb.sock
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
            limits:
              memory: 64Mi
          securityContext:
            runAsUser: 1000
            runAsGroup: 1000
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: allocdb-socket
              mountPath: /run/allocdb
      volumes:
        - name: allocdb-socket
          emptyDir: {}
        - name: resources
          configMap:
            name: example-resources
  volumeClaimTemplates:
    - metadata:
        name: allocdb-data
      spec:
        # Before 1.32, some drivers need ReadWriteOnce for fsGroup to apply.
        accessModes: [ReadWriteOncePod]
        resources:
          requests:
            storage: 2Gi
