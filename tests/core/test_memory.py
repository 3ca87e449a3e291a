import pytest

from bartborrow._core import memory


def test_a_request_beyond_any_machine_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"The draws would need 5,000.0 TB .* at most \d"):
        memory.require_memory(5 * 10**15, "The draws")


def test_the_address_space_limit_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2 * 10**8, resource.RLIM_INFINITY))
    memory.require_memory(2 * 10**8, "It")
    with pytest.raises(MemoryError, match=r"at most 200.0 MB"):
        memory.require_memory(3 * 10**8, "It")


@pytest.mark.parametrize(
    ("membership", "files", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "500\n"}, [500]),
        ("0::/not/mounted", {"memory.max": "700"}, [700]),
        ("3:cpu:/a\n2:memory:/a", {"memory/a/memory.limit_in_bytes": "900"}, [900]),
        (None, {}, []),
    ],
)
def test_control_groups_and_their_ancestors_are_read(tmp_path, membership, files, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    if membership:
        files["proc/self/cgroup"] = membership
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._cgroup_limits(tmp_path)) == limits
