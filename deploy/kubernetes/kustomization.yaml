apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: crosswitness
resources:
  - namespace.yaml
  - rbac.yaml
  - daemonset.yaml
# Its name gets a hash, so an edit rolls the pods.
configMapGenerator:
  - name: crosswitness
    files:
      - agent.toml
# Set newName to where you pushed the image.
images:
  - name: crosswitness
    newTag: 0.1.0
