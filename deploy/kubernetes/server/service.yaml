apiVersion: v1
kind: Service
metadata:
  name: sparkgres
spec:
  selector:
    app.kubernetes.io/name: sparkgres
    app.kubernetes.io/component: server
  ports:
    - name: grpc
      port: 15002
      targetPort: grpc
    - name: status
      port: 15080
      targetPort: status
