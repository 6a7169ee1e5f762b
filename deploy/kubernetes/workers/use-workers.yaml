apiVersion: apps/v1
kind: Deployment
metadata:
  name: sparkgres
spec:
  template:
    spec:
      containers:
        - name: sparkgres
          env:
            - name: SPARKGRES_WORKERS
              value: sparkgres-workers:15003
            # Not the clients' token, since they may be able to reach the workers' ports.
            - name: SPARKGRES_WORKER_TOKEN
              valueFrom:
                secretKeyRef:
                  name: sparkgres-token
                  key: worker-token
