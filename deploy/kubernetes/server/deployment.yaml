apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparkgres
spec:
  # A session lives in one server's memory, so a second replica would not know it.
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sparkgres
      app.kubernetes.io/component: server
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sparkgres
        app.kubernetes.io/component: server
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the preStop pause and the drain together.
      terminationGracePeriodSeconds: 120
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
          args: [serve]
          env:
            - name: SPARKGRES_LISTEN
              value: 0.0.0.0:15002
            - name: SPARKGRES_HTTP_LISTEN
              value: 0.0.0.0:15080
            - name: SPARKGRES_TOKEN
              valueFrom:
                secretKeyRef:
                  name: sparkgres-token
                  key: token
            - name: SPARKGRES_TLS_CERT
              value: /etc/sparkgres/tls/tls.crt
            - name: SPARKGRES_TLS_KEY
              value: /etc/sparkgres/tls/tls.key
            - name: SPARKGRES_DATABASE_FILE
              value: /etc/sparkgres/databases/databases.toml
            - name: SPARKGRES_SPILL_DIR
              value: /var/spill
            - name: SPARKGRES_DRAIN_TIMEOUT
              value: "100"
          ports:
            - name: grpc
              containerPort: 15002
            - name: status
              containerPort: 15080
          # Kubernetes's own gRPC probe cannot use TLS.
          readinessProbe:
            exec:
              command: [sparkgres, health]
            periodSeconds: 5
            timeoutSeconds: 5
          # Patient, since a restart ends every session.
          livenessProbe:
            exec:
              command: [sparkgres, health]
            periodSeconds: 20
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # The service stops sending new clients before the server refuses them.
            preStop:
              exec:
                command: [sleep, "5"]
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
            - name: databases
              mountPath: /etc/sparkgres/databases
              readOnly: true
            - name: spill
              mountPath: /var/spill
      volumes:
        - name: tls
          secret:
            secretName: sparkgres-tls
            defaultMode: 0440
        - name: databases
          secret:
            secretName: sparkgres-databases
            defaultMode: 0440
        - name: spill
          emptyDir:
            sizeLimit: 20Gi
