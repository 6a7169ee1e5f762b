# The server of ../server, with two workers.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../server
  - deployment.yaml
  - network-policy.yaml
  - service.yaml
patches:
  - path: use-workers.yaml
