"""Builds the C kernels with AddressSanitizer and UBSan, and runs the fuzzers on that build."""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SANITIZE = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
COMPILE = ["-O1", "-g", "-fPIC", "-fno-omit-frame-pointer", "-std=gnu11", "-ffp-contract=off"]


def address_runtime():
    if not shutil.which("gcc"):
        sys.exit("fuzzing needs gcc")
    path = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(path).is_absolute():
        sys.exit("fuzzing needs gcc's AddressSanitizer runtime, libasan")
    return path


def build(folder):
    """Builds in a copy of the packages, so that the checkout keeps its own extensions."""
    skipped = shutil.ignore_patterns("*.so", "__pycache__")
    for package in ("sketchcore", "app", "sketchd"):
        shutil.copytree(ROOT / package, folder / package, ignore=skipped)
    headers = [f"-I{sysconfig.get_path('include')}", f"-I{folder}/sketchcore/kernels/c"]

    def compile_one(source):
        target = source.with_suffix(".o")
        subprocess.check_call(["gcc", *SANITIZE, *COMPILE, *headers, "-c", source, "-o", target])
        return target

    for kernels in folder.glob("*/kernels"):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(compile_one, sorted(kernels.glob("c/*.c"))))
        subprocess.check_call(["gcc", *SANITIZE, "-shared", *objects, "-o", kernels / "_native.so"])


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="that of the first round")
    parser.add_argument("--rounds", type=int, default=6, help="each takes the next seed")
    fuzzers = [
        "commands",
        "decoder",
        "foreign",
        "kernel",
        "otlp",
        "promql",
        "records",
        "shaping",
        "specs",
    ]
    parser.add_argument("--only", choices=fuzzers, help="run one fuzzer")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    runtime = address_runtime()
    with tempfile.TemporaryDirectory(prefix="sketchd-fuzz-") as name:
        folder = Path(name)
        build(folder)
        environment = os.environ | {
            "LD_PRELOAD": runtime,
            "PYTHONMALLOC": "malloc",  # Python's own pools would hide small overruns
            "PYTHONPATH": os.pathsep.join([name, str(ROOT)]),
            "SKETCHCORE_KERNEL": "native",
            "OPENBLAS_NUM_THREADS": "1",
            # CPython frees little at exit, which would be reported as leaks.
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=2:quarantine_size_mb=64",
            "UBSAN_OPTIONS": "print_stacktrace=1",
        }
        # A sanitizer ends the process at once, so the case in hand is kept in a file.
        last_case = folder / "last-case"
        last_case.write_text("while loading the fuzzers and the golden files")
        arguments = [last_case, str(options.seed), str(options.rounds), options.only or ""]
        command = [sys.executable, "-P", "-m", "tests.fuzz.run", *arguments]
        if subprocess.call(command, env=environment):
            sys.exit(f"FAILED {last_case.read_text().strip()}")


if __name__ == "__main__":
    main()
