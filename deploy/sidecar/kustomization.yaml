# arcgate as a native sidecar before a legacy app. Copy this folder, edit it, make the Secret
# (docs/deploying.md), then: kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - network-policy.yaml
  - disruption-budget.yaml
images:
  - name: arcgate
    newName: registry.example.com/arcgate
    newTag: 0.2.0
  - name: app
    newName: registry.example.com/maps
    newTag: 1.0.0
# The generated name carries a hash, so changed settings roll the pods.
configMapGenerator:
  - name: maps-arcgate
    files:
      - arcgate.toml
