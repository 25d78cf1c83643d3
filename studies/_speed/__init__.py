"""The parts of the speed study: its workloads, the peers, and the costs other than time per step."""

import resource
import sys
from pathlib import Path


def peak_memory() -> int:
    """Of this process, in bytes. On Linux getrusage would count the parent's peak too."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
