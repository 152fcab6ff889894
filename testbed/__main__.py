"""Where the `testbed` command starts."""

import atexit
import gc
import os
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:  # it uses one thread, and the others would spin beside its node
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # What is imported lasts to the end. Searching it for garbage, also at exit, would be a fifth of a short run.
    gc.disable()
    from testbed.commands import main as commands

    gc.freeze()
    gc.enable()
    atexit.register(gc.freeze)
    commands.main(may_fork=sys.platform == "linux")  # elsewhere forking is unsafe, or impossible


if __name__ == "__main__":
    main()
