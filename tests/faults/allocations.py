"""Failure of the Nth allocation, in a process of its own whose allocator is replaced."""

import json
import os
import shlex
import subprocess
import sys
import sysconfig
from collections import Counter
from pathlib import Path

from faults import calls, python


def run(count, seed, folder, stride=1):
    """`count` workloads."""
    library, work = folder / "starve.so", folder / "starved"
    work.mkdir()
    compiler = shlex.split(sysconfig.get_config_var("CC"))
    source = Path(__file__).with_name("starve.c")
    subprocess.run([*compiler, "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    preload = f"{library} {os.environ.get('LD_PRELOAD', '')}"
    with python("-m", __name__, count, seed, work, stride, LD_PRELOAD=preload) as child:
        output = child.stdout.read()
    assert child.returncode == 0
    return Counter(json.loads(output))


if __name__ == "__main__":
    count, seed, folder, stride = sys.argv[1:]
    print(json.dumps(calls.run(int(count), int(seed), Path(folder), int(stride), calls.Starving)))
