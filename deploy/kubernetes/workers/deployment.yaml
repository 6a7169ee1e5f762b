apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparkgres-workers
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: sparkgres
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sparkgres
        app.kubernetes.io/component: worker
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the preStop pause and the drain together.
      terminationGracePeriodSeconds: 150
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: sparkgres
          image: sparkgres:0.1.0
          args: [worker]
          # May hold SPARKGRES_ALLOW_HOST, the only databases that a worker will connect to.
          envFrom:
            - configMapRef:
                name: sparkgres-workers
                optional: true
          env:
            - name: SPARKGRES_LISTEN
              value: 0.0.0.0:15003
            # Not the clients' token, with which a client could get round the server's --allow-host.
            - name: SPARKGRES_WORKER_TOKEN
              valueFrom:
                secretKeyRef:
                  name: sparkgres-token
                  key: worker-token
            # The server trusts a worker that shows the server's own certificate.
            - name: SPARKGRES_TLS_CERT
              value: /etc/sparkgres/tls/tls.crt
            - name: SPARKGRES_TLS_KEY
              value: /etc/sparkgres/tls/tls.key
            - name: SPARKGRES_SPILL_DIR
              value: /var/spill
            - name: SPARKGRES_DRAIN_TIMEOUT
              value: "100"
          ports:
            - name: grpc
              containerPort: 15003
          # Kubernetes's own gRPC probe cannot use TLS.
          readinessProbe:
            exec:
              command: [sparkgres, health]
            periodSeconds: 5
            timeoutSeconds: 5
          # Patient, since a restart fails the queries that it has a part in.
          livenessProbe:
            exec:
              command: [sparkgres, health]
            periodSeconds: 20
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # Outlasts the 30 seconds for which a cluster's DNS may keep giving this address.
            preStop:
              exec:
                command: [sleep, "35"]
          # --memory-limit is half of this limit unless it is set.
          resources:
            requests:
              cpu: "2"
              memory: 4Gi
              ephemeral-storage: 20Gi
            limits:
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tls
              mountPath: /etc/sparkgres/tls
              readOnly: true
            - name: spill
              mountPath: /var/spill
      volumes:
        - name: tls
          secret:
            secretName: sparkgres-tls
            defaultMode: 0440
        - name: spill
          emptyDir:
            sizeLimit: 20Gi
