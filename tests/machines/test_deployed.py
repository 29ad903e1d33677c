"""The files in deploy/, under podman, a booted systemd and a Kubernetes API server.

Only the builds use this host's network. Delete build/deploy to make its systems anew.
"""

import json
import re
import shutil
import signal
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.rigs.lab import CLIENT, SERVER
from tests.rigs.processes import KEY, wait_for

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "build/deploy"
PYTHON = "python3-venv,python3-dev,python-is-python3,ca-certificates"
TRUSTED = f"{ssl.get_default_verify_paths().cafile}:/etc/ssl/certs/ca-certificates.crt"
PODMAN = ("podman", "--runtime=runc")  # crun does not support a host with hybrid cgroups
IMAGE = "localhost/pathgauge-under-test"
TARGETS = f"""
[targets.office]
host = "{CLIENT}"
key_file = "pathgauge.key"
capacity.duration_s = 2
latency.duration_s = 1
"""
# pathgauge does without each of these in silence.
QUIET_NEEDS = f"""
import ctypes, socket
from pathgauge.engine import _native
from pathgauge.host import addresses
from pathgauge.host import interfaces
from pathgauge.host import socket_drops
peer = addresses.Address(socket.AF_INET, ("{CLIENT}", 1))
assert interfaces.interfaces_towards([peer], None, None) == {{"eth0"}}
assert interfaces.read_carried({{"eth0"}}, "up")
assert socket_drops._read_errors(socket.AF_INET) and socket_drops._read_errors(socket.AF_INET6)
socket.socket(socket.AF_UNIX).bind(b"\\0pathgauge/trial")
assert ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512)) >= 0
"""


def run(*command):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True
    ).stdout.strip()


def debian(name, packages):
    if not (archive := CACHE / f"{name}.tar").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = CACHE / "partial.tar"
        run("mmdebstrap", "--variant=apt", f"--include={packages}", "bookworm", partial)
        partial.rename(archive)
    return archive


def documented_steps(way):
    guide = (ROOT / "docs/fleet.md").read_text()
    return re.search(rf"(?s)With {way},.*?```sh\n(.*?)```", guide)[1].splitlines()


def check_server(lab, reflector_port, key=KEY):
    results = lab.client.measure(SERVER, "--duration", 2, key=key)
    assert [result["valid"] for result in results] == [True, True]
    lab.client.report("latency", f"{SERVER}:{reflector_port}", "--duration", 1, key=key)


def check_exporter(lab, address):
    lab.client.serve("--reflect")
    wait_for(lambda: lab.server.shell("ss -Hltn sport = :9946"), what="the exporter")
    for module in ("capacity", "latency"):
        page = fetch(lab, f"{address}:9946/probe?target=office&module={module}")
        assert re.search(r"(?m)^probe_success 1", page), page


def fetch(lab, url):
    return lab.server.shell(f"curl -fsS --noproxy '*' -m 30 'http://{url}'")


@pytest.fixture
def clone(tmp_path):
    """The tracked files as they stand, and a key."""
    for name in run("git", "-C", ROOT, "ls-files").splitlines():
        if (ROOT / name).exists():
            (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "clone" / name)
    (tmp_path / "clone/pathgauge.key").write_text(f"0,{KEY}\n")
    return tmp_path / "clone"


@pytest.fixture
def image(clone):
    base = f"{IMAGE}-base"
    run(*PODMAN, "import", "--quiet", debian("base", PYTHON), base)
    try:
        run(
            *(*PODMAN, "build", "--network=host", "--layers=false", f"--volume={TRUSTED}:ro"),
            *(f"--build-arg=BASE={base}", "-f", clone / "deploy/Containerfile", "-t", IMAGE, clone),
        )
        yield IMAGE
    finally:
        run(*PODMAN, "rmi", "--force", "--ignore", IMAGE, base)  # and their containers


def test_the_image_serves_and_exports_as_the_manifests_run_it(lab, image, tmp_path):
    lab.shape(20)
    files = tmp_path / "files"
    files.mkdir()
    for name, text in {"pathgauge.key": f"0,{KEY}", "exporter.toml": TARGETS}.items():
        (files / name).write_text(text)
        (files / name).chmod(0o440)
        shutil.chown(files / name, group=65532)
    confined = (
        *(*PODMAN, "run", f"--network=ns:/run/netns/{lab.server.namespace}", "--timeout=120"),
        *("--read-only", "--read-only-tmpfs=false", "--cap-drop=all"),
        *(
            "--ulimit=nofile=4096:4096",
            "--ulimit=nproc=4096:4096",
        ),  # its defaults exceed some hosts' own
        *("--security-opt=no-new-privileges", f"--volume={files}:/etc/pathgauge:ro"),
    )

    def start(name):
        manifest = (ROOT / f"deploy/kubernetes/{name}.yaml").read_text()
        lines = re.search(r"args:\n((?: +- .*\n)+)", manifest)[1].replace("$(NODE_IP)", SERVER)
        return run(*confined, "--detach", image, *re.findall(r"(?m)^ +- (\S+)", lines))

    run(*confined, "--entrypoint=python", image, "-c", QUIET_NEEDS)
    server, exporter = start("server"), start("exporter")
    wait_for(lambda: '"native"' in run(*PODMAN, "logs", server), what="the native engine")
    check_server(lab, 8620)
    assert "pathgauge_server_tests_total" in fetch(lab, f"{SERVER}:9947/metrics")
    check_exporter(lab, SERVER)  # a Service may reach it by either family
    fetch(lab, "[::1]:9946/metrics")
    run(*PODMAN, "stop", server, exporter)
    assert run(*PODMAN, "wait", server, exporter).split() == ["0", "0"]


@pytest.fixture
def machine(lab, local, clone, tmp_path):
    """A shell in a Debian that was booted as the lab's server and set up by the guide."""
    root = tmp_path / "machine"
    root.mkdir()
    run("tar", "-xf", debian("machine", f"{PYTHON},gcc,systemd,dbus"), "-C", root)
    nspawn = ("systemd-nspawn", "-qD", root, "--register=no", "--keep-unit", f"--bind={clone}:/srv")
    download, *steps = documented_steps("systemd")
    run(*nspawn, "--pipe", f"--bind-ro={TRUSTED}", "--chdir=/srv", "sh", "-ec", download)
    booted = local.spawn(
        *(*nspawn, "--boot", f"--network-namespace-path=/run/netns/{lab.server.namespace}"),
        "--system-call-filter=adjtimex clock_adjtime",  # as on a host, the units decide
    )
    try:
        children = Path(f"/proc/{booted.pid}/task/{booted.pid}/children")
        booted.wait_for_text("Multi-User System")
        [init] = children.read_text().split()

        def shell(script):
            return run("nsenter", "--all", "--target", init, "sh", "-ec", f"cd /srv; {script}")

        shell("\n".join(steps))
        yield shell
    finally:
        booted.signal(signal.SIGTERM)
        booted.wait()
        shutil.rmtree(root)


def test_the_units_work_inside_their_sandbox(lab, machine, clone):
    server, exporter = units = "pathgauge-server", "pathgauge-exporter"

    def wait_for_log(text):
        wait_for(lambda: text in machine(f"journalctl -u {server}"), what=repr(text))

    def state(unit):
        shown = machine(f"systemctl show -p SubState,ExecMainCode,ExecMainStatus,NRestarts {unit}")
        return set(shown.split())

    lab.shape(20)
    (clone / "targets").write_text(TARGETS)
    machine(f"cat targets > /etc/pathgauge/exporter.toml; systemctl enable --now {exporter}")
    wait_for_log("engine: native")
    check_server(lab, 862)
    assert "pathgauge_server_tests_total" in fetch(lab, "127.0.0.1:9947/metrics")
    check_exporter(lab, "127.0.0.1")

    machine("echo 'MONITOR=127.0.0.1 --duration 1 --max-bandwidth 5' > /etc/pathgauge/monitor.env")
    machine("systemctl enable --now pathgauge-monitor")
    wait_for(lambda: "Saved a capacity" in machine("journalctl -u pathgauge-monitor"), 30)
    machine("systemctl stop pathgauge-monitor")
    assert "up for 100 %" in machine(
        "/opt/pathgauge/bin/pathgauge report /var/lib/pathgauge/history.db"
    )

    machine("echo 0,another-key > /etc/pathgauge/pathgauge.key")
    machine(f"systemctl reload {server}")
    wait_for_log("Reloaded the key table")
    check_server(lab, 862, key="another-key")

    for unit in units:
        machine(f"systemctl stop {unit}")
        assert state(unit) >= {"SubState=dead", "ExecMainStatus=0", "NRestarts=0"}

    (clone / "needs.py").write_text(QUIET_NEEDS)
    (clone / "needs.conf").write_text(
        "[Service]\nExecStartPre=/opt/pathgauge/bin/python /srv/needs.py"
    )
    machine("for file in /etc/pathgauge/*; do echo mistake > $file; done")
    for unit in units:
        machine(f"install -D -m 644 -t /etc/systemd/system/{unit}.service.d needs.conf")
        machine(f"systemctl daemon-reload; systemctl start {unit}")
        wait_for(lambda unit=unit: "SubState=running" not in state(unit), what="the exit")
        assert state(unit) >= {"SubState=failed", "ExecMainStatus=2", "NRestarts=0"}


@pytest.fixture
def cluster(lab, clone, tmp_path):
    """A shell with kubectl for an API server that has one node, and no kubelet."""
    if not (tools := CACHE / "kubernetes/bin").exists():
        packages = ("kubernetes-server", "kubernetes-client", "etcd")
        run("micromamba", "create", "-qy", "--prefix", tools.parent, "-c", "conda-forge", *packages)
    key, tokens, config = (tmp_path / name for name in ("signing.key", "tokens", "config"))
    run("openssl", "genrsa", "-out", key)
    tokens.write_text(f"{KEY},admin,1,system:masters\n")
    lab.server.spawn(tools / "etcd", f"--data-dir={tmp_path}/etcd")
    lab.server.spawn(
        *(tools / "kube-apiserver", "--etcd-servers=http://127.0.0.1:2379"),
        *("--bind-address=127.0.0.1", f"--cert-dir={tmp_path}", f"--token-auth-file={tokens}"),
        *(f"--service-account-key-file={key}", f"--service-account-signing-key-file={key}"),
        *("--service-account-issuer=lab", "--service-cluster-ip-range=198.19.0.0/24"),
    )

    def shell(script):
        setting = f"export PATH={tools}:$PATH HOME={tmp_path} KUBECONFIG={config}; cd {clone}"
        return lab.server.shell(f"{setting}\n{script}")

    wait_for((tmp_path / "apiserver.crt").exists, 60, "the API server's certificate")
    shell(
        "kubectl config set-cluster lab --server=https://127.0.0.1:6443"
        " --certificate-authority=$HOME/apiserver.crt\n"
        f"kubectl config set-credentials admin --token={KEY}\n"
        "kubectl config set-context lab --cluster=lab --user=admin; kubectl config use-context lab"
    )
    wait_for(lambda: shell("kubectl get --raw /readyz || true") == "ok", 60, "the API server")
    node = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "one"}}
    shell(f"echo '{json.dumps(node)}' | kubectl create -f -; kubectl create serviceaccount default")
    return shell


def test_an_api_server_takes_the_manifests_and_judges_their_pods(cluster, clone):
    cluster("\n".join(documented_steps("Kubernetes")).replace("NODE", "one"))
    cluster("kubectl apply -k deploy/kubernetes --validate=strict --warnings-as-errors")

    def admit(workload, level):
        template = json.loads(cluster(f"kubectl get {workload} -o json"))["spec"]["template"]
        pod = template | {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "trial"}}
        (clone / "pod.json").write_text(json.dumps(pod))
        cluster(f"kubectl label --overwrite ns default pod-security.kubernetes.io/enforce={level}")
        return cluster("kubectl create --dry-run=server -f pod.json 2>&1 || true")

    assert "pod/trial created" in admit("deployment/pathgauge-exporter", "restricted")
    for level in ("restricted", "baseline"):
        refusal = admit("daemonset/pathgauge-server", level)
        assert re.search(r'": host namespaces \([^)]*\), hostPort \([^)]*\)$', refusal), refusal
    assert "pod/trial created" in admit("daemonset/pathgauge-server", "privileged")
