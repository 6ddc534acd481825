"""Makes the guest a Kubernetes node, and runs the controllers that turn a Deployment into pods on it."""

import contextlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

from cluster import Cluster
from guest import BASE, GUEST, POD_NETWORK, shell
from image import Images
from serving import background, eventually

# The names that the sidecar example uses, and one for the container that holds a pod's namespaces.
ARCGATE_IMAGE, APP_IMAGE, PAUSE_IMAGE = (
    f"registry.example.com/{name}" for name in ("arcgate:0.2.0", "maps:1.0.0", "pause:1")
)
BUSYBOX = 'FROM scratch\nCOPY . /\nENV PATH=/bin\nENTRYPOINT ["sh", "-c", "{}"]\n'
APP = "trap exit TERM; httpd -f -p 127.0.0.1:3000 -h /www & wait"

CONTAINERD = f"""
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{PAUSE_IMAGE}"
cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "/etc/cni/net.d" }}
"""
NETWORK = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {"type": "ptp", "ipam": {"type": "host-local", "subnet": POD_NETWORK, "routes": [{"dst": "0.0.0.0/0"}]}}
    ],
}
KUBELET = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "resolvConf": "",
    # So that a changed Secret arrives sooner than the default minute.
    "syncFrequency": "20s",
    # Emulation is slow enough without these.
    "localStorageCapacityIsolation": False,
    "runtimeRequestTimeout": "10m",
}


def node_files(folder: Path, cluster: Cluster) -> list[Path]:
    images, context = Images(folder), folder / "busybox"
    images.build_arcgate(ARCGATE_IMAGE)
    (context / "www").mkdir(parents=True)
    (context / "www/index.html").write_text("<h1>The app</h1>")
    (context / "bin").mkdir()
    shutil.copy(BASE / "bin/busybox", context / "bin")
    for name in ("cp", "httpd", "sh", "sleep", "wget"):
        (context / "bin" / name).symlink_to("busybox")
    for name, script in {APP_IMAGE: APP, PAUSE_IMAGE: "exec sleep 1000000"}.items():
        (folder / "Dockerfile").write_text(BUSYBOX.format(script))
        images.build(name, folder / "Dockerfile", context)

    files = [cluster.kubeconfig, *(Path(shutil.which(name) or name) for name in ("kubelet", "kube-proxy"))]
    for number, name in enumerate((ARCGATE_IMAGE, APP_IMAGE, PAUSE_IMAGE)):
        files.append(folder / f"image-{number}.tar")
        images.buildah("push", name, f"docker-archive:{files[-1]}:{name}")
    texts = {"config.toml": CONTAINERD, "pods.conflist": json.dumps(NETWORK), "kubelet.json": json.dumps(KUBELET)}
    for name, text in texts.items():
        files.append(folder / name)
        files[-1].write_text(text)
    return files


@contextlib.contextmanager
def start_node(folder: Path, cluster: Cluster) -> Iterator[None]:
    shell(f"""
        cd /srv
        install -D -t /etc/containerd config.toml
        install -D -t /etc/cni/net.d pods.conflist
        sysctl net.ipv4.ip_forward=1
        systemctl start containerd
        for image in image-*.tar; do ctr -n k8s.io images import $image; done
        common="--kubeconfig=/srv/kubeconfig --hostname-override=guest"
        systemd-run -u kubelet /srv/kubelet $common --config=/srv/kubelet.json --node-ip={GUEST}
        systemd-run -u kube-proxy /srv/kube-proxy $common --conntrack-max-per-core=0
    """)
    common = (cluster.flag, "--leader-elect=false", "--secure-port=0")
    controllers = "--controllers=deployment,replicaset,endpointslice,disruption"
    with (
        background(folder / "controllers.log", "kube-controller-manager", *common, controllers),
        background(folder / "scheduler.log", "kube-scheduler", *common),
    ):
        eventually(
            lambda: " Ready " in cluster.kubectl("get", "nodes"), lambda: shell("journalctl -n 40 -u kubelet"), 900
        )
        yield
