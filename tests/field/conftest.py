import pytest

from tests.rigs.processes import KEY, PATHGAUGE


@pytest.fixture
def with_files(lab, tmp_path):
    """Starts a command on the client with its own /etc/hosts and /etc/resolv.conf, in tmp_path."""

    def start(*arguments, hosts="", resolver="127.0.0.1", key=KEY):
        (tmp_path / "hosts").write_text(hosts)
        (tmp_path / "resolv.conf").write_text(f"nameserver {resolver}\n")
        # `ip netns exec` gives the command a mount table of its own.
        mounts = (
            f"mount --bind {tmp_path}/{name} /etc/{name}" for name in ("hosts", "resolv.conf")
        )
        script = " && ".join([*mounts, 'exec "$@"'])
        return lab.client.spawn("sh", "-c", script, "sh", *PATHGAUGE, *arguments, key=key)

    return start
