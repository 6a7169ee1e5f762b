apiVersion: v1
kind: Service
metadata:
  name: sparkgres-workers
spec:
  # Headless: the name gives the address of each ready worker, and the server asks for each query.
  clusterIP: None
  selector:
    app.kubernetes.io/name: sparkgres
    app.kubernetes.io/component: worker
  ports:
    - name: grpc
      port: 15003
      targetPort: grpc
