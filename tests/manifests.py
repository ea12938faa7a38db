"""The Kubernetes manifests in cluster/, as ``kubectl`` would apply them."""

import subprocess
import sys
from pathlib import Path

import yaml


def render_manifests():
    kubectl, folder = Path(sys.executable).parent / "kubectl", Path(__file__).parents[1] / "cluster"
    return list(yaml.safe_load_all(subprocess.check_output([kubectl, "kustomize", folder])))


def only(manifests, kind):
    (found,) = (manifest for manifest in manifests if manifest["kind"] == kind)
    return found
