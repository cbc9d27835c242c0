"""The cache of compiled programs never changes an answer."""

import json
import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
from jax._src.compilation_cache import compress_executable

import cpjax
from cpjax import cache

FIT = """
import json, cpjax
cpjax.use_compilation_cache()
from cpjax.api.fitting import fit
{after_import}
result = fit("moranda", cpjax.load("ntds"), chains=8, draws=200, warmup=50)
print(json.dumps([result.summary["log_likelihood"]["mean"], result.snapshot.source]))
"""

EDIT = """
from pathlib import Path
path = Path(cpjax.__file__).parent / "numerics" / "random.py"
path.write_text(path.read_text().replace("0x9E3779B97F4A7C15", "0x9E3779B97F4A7C17"))
"""


@pytest.mark.slow
def test_damage_an_edit_and_other_devices_each_give_the_right_answer(tmp_path):
    shutil.copytree(Path(cpjax.__file__).parent, tmp_path / "cpjax")

    def run(after_import="", **variables):
        environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
        environment |= {"XDG_CACHE_HOME": str(tmp_path / "home"), **variables}
        command = [sys.executable, "-B", "-W", "error::UserWarning", "-c"]
        code = FIT.format(after_import=after_import)
        return json.loads(subprocess.check_output([*command, code], env=environment, cwd=tmp_path))

    def entries():
        return {path: path.read_bytes() for path in (tmp_path / "home").rglob("*-cache")}

    mean, source = run()
    stored = entries()
    for path, content in stored.items():
        middle = len(content) // 2
        path.write_bytes(content[:middle] + bytes(256) + content[middle + 256 :])
    assert run() == [mean, source]
    assert entries().keys() == stored.keys() != set()
    assert not any(bytes(256) in content for content in entries().values())

    for _ in range(2):
        assert run(JAX_NUM_CPU_DEVICES="2")[0] == pytest.approx(mean, rel=1e-6)

    # This process runs the code from before its edit, and must not pass that off as the new code.
    stale_mean, stale_source = run(EDIT)
    edited_mean, edited_source = run()
    assert stale_mean == mean != edited_mean
    assert len({source, stale_source, edited_source}) == 3


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "cpjax" / "compiled").mkdir(mode=0o700, parents=True)
    return tmp_path / "cpjax" / "compiled"


def test_only_the_newest_sound_entries_are_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    for age, name in enumerate(["damaged", "unfinished", "new", "older", "oldest"]):
        (entry := folder / f"{name}-cache").write_bytes(bytes(10))
        os.utime(entry, (1000 - age, 1000 - age))
        if name != "unfinished":
            checksum = zlib.crc32(bytes(10)) + (name == "damaged")
            (folder / f"{name}-cache.crc32").write_text(str(checksum))
    assert cache._open_folder.__wrapped__() == folder
    assert {path.name.partition("-")[0] for path in folder.iterdir()} == {"new", "older"}


def test_an_entry_that_was_cut_short_gets_no_checksum_and_is_deleted(folder):
    whole = compress_executable(bytes(range(256)) * 9)
    (folder / "whole-cache").write_bytes(whole)
    (folder / "short-cache").write_bytes(whole[:-5])
    cache._record_checksums(folder)
    cache._prune(folder)
    assert {path.name.partition("-")[0] for path in folder.iterdir()} == {"whole"}


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs Unix permissions")
@pytest.mark.parametrize("fault", ["writable", "foreign"])
def test_a_folder_that_others_control_is_not_used(folder, monkeypatch, fault):
    if fault == "writable":
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="others can write"):
        assert cache._open_folder.__wrapped__() is None
