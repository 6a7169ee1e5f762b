# A worker connects wherever its caller says, so only the server and other workers may call it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sparkgres-workers
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sparkgres
      app.kubernetes.io/component: worker
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: sparkgres
              app.kubernetes.io/component: server
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: sparkgres
              app.kubernetes.io/component: worker
      ports:
        - port: grpc
