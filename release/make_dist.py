"""Builds everything that a release hands out. Its arguments go to `go build`."""

import gzip
import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CLIENT = ROOT / "clients/python"
PROGRAM = "allocdb-sidecar"
VERSION: str = runpy.run_path(str(CLIENT / "src/allocdb/_version.py"))["__version__"]
# Go's names for the processors, and Python's.
MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
# The binary uses no C library, so it suits the oldest that pip knows of on both processors.
PLATFORMS = ["manylinux_2_17", "manylinux2014", "musllinux_1_1"]
NOTICES = "THIRD_PARTY_LICENSES"

METADATA = f"""\
Metadata-Version: 2.1
Name: {PROGRAM}
Version: {VERSION}
Summary: The AllocDB sidecar, as one static binary
Classifier: Operating System :: POSIX :: Linux
Description-Content-Type: text/markdown

Installs the `{PROGRAM}` command. It has no Python code: the client is `allocdb-client`.
"""


def run(*command: str | Path, **variables: str) -> str:
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | variables, stdout=subprocess.PIPE, text=True
    )
    if done.returncode != 0:
        sys.exit(f"{done.stdout}failed: {' '.join(map(str, command))}")
    return done.stdout


def go(arch: str, *arguments: str | Path) -> str:
    return run("go", *arguments, f"./cmd/{PROGRAM}", CGO_ENABLED="0", GOOS="linux", GOARCH=arch)


def write_archive(folder: Path, out: Path) -> None:
    def neutral(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
        member.mtime = int(os.environ["SOURCE_DATE_EPOCH"])
        return member

    with (
        gzip.GzipFile(out / f"{folder.name}.tar.gz", "wb", compresslevel=6, mtime=0) as zipped,
        tarfile.open(fileobj=zipped, mode="w") as archive,
    ):
        archive.add(folder, folder.name, filter=neutral)


def write_wheel(folder: Path, machine: str, tree: Path, out: Path) -> None:
    """Pack the binary as a script, which pip copies as it is to where commands go."""
    stem = f"{PROGRAM.replace('-', '_')}-{VERSION}"
    scripts, info = tree / f"{stem}.data/scripts", tree / f"{stem}.dist-info"
    scripts.mkdir(parents=True)
    info.mkdir()
    shutil.copy(folder / PROGRAM, scripts)
    shutil.copy(folder / NOTICES, info)
    (info / "METADATA").write_text(METADATA)
    tags = "".join(f"Tag: py3-none-{platform}_{machine}\n" for platform in PLATFORMS)
    (info / "WHEEL").write_text(
        f"Wheel-Version: 1.0\nGenerator: allocdb\nRoot-Is-Purelib: false\n{tags}"
    )
    run(sys.executable, "-m", "wheel", "pack", "--dest-dir", out, tree)


def build_sidecar(arch: str, work: Path, out: Path) -> None:
    folder = work / f"{PROGRAM}-{VERSION}-linux-{arch}"
    shutil.copytree(ROOT / "docs", folder / "docs", copy_function=shutil.copyfile)
    shutil.copyfile(ROOT / "README.md", folder / "README.md")
    (folder / NOTICES).write_text(run("release/licences.sh", GOARCH=arch), "utf-8")
    go(arch, "build", *sys.argv[1:], "-ldflags=-s -w", "-o", folder / PROGRAM)
    write_archive(folder, out)
    write_wheel(folder, MACHINES[arch], work / arch, out)


def build_client(work: Path, out: Path) -> None:
    # From a copy, so that nothing which an earlier build left gets in.
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "tests")
    source = shutil.copytree(CLIENT, work / "client", ignore=litter)
    run(sys.executable, "-m", "build", "--quiet", "--no-isolation", "--outdir", out, source)


def main() -> None:
    os.umask(0o022)
    if "SOURCE_DATE_EPOCH" not in os.environ:  # so that files' times don't change a checksum
        os.environ["SOURCE_DATE_EPOCH"] = "1700000000"
    with tempfile.TemporaryDirectory() as name:
        work, out = Path(name), Path(name, "dist")
        out.mkdir()
        for arch in MACHINES:
            build_sidecar(arch, work, out)
        build_client(work, out)
        files = sorted(out.iterdir())
        (out / "SHA256SUMS").write_text(
            "".join(f"{hashlib.sha256(f.read_bytes()).hexdigest()}  {f.name}\n" for f in files)
        )
        shutil.rmtree(ROOT / "dist", ignore_errors=True)
        shutil.copytree(out, ROOT / "dist")
    print("\n".join(f"dist/{file.name}" for file in sorted((ROOT / "dist").iterdir())))


if __name__ == "__main__":
    main()
