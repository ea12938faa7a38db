"""What ``medmatch status`` shows."""

import time

from medmatch_dist.errors import InputError
from medmatch_dist.job.folder import RESULT
from medmatch_dist.report.text import cell, printable
from medmatch_dist.runtime.progress import clock_time
from medmatch_dist.runtime.run_lock import LEASE, read_status
from medmatch_dist.storage import Location

_CARRY_ON = "The same command carries on."


def render_status(folder: Location) -> str:
    """Describe the run in `folder`, with a line for each fact that is known."""
    status = read_status(folder)
    if status is None:
        if RESULT not in folder.names():
            raise InputError(f"{folder} holds no run. Check the path.")
        return "state  finished"
    state, silence = status["state"], time.time() - status["updated"]
    is_live = state == "running" and silence < LEASE
    if state == "running" and not is_live:
        state = f"silent for {clock_time(silence)}, so probably dead. {_CARRY_ON}"
    elif state in ("interrupted", "failed"):
        state += f". {_CARRY_ON}"
    rate, left = status["throughput"], status["seconds_left"]
    lines = {
        "state": state,
        "error": status["error"],
        "stage": status["stage"] if status["state"] != "finished" else None,
        "best objective": status["objective"],
        "elapsed": clock_time(status["updated"] - status["began"]),
    }
    if is_live:
        lines |= {
            "throughput": f"{cell(rate)} {status['unit']} a second" if rate else "not known yet",
            "workers": status["workers"],
            "time left": "not known yet" if left is None else f"about {clock_time(left)}",
            "driver": f"process {status['pid']} on {status['host']}",
        }
    return "\n".join(f"{k:14}  {printable(cell(v))}" for k, v in lines.items() if v is not None)
