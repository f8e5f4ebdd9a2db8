"""python -m ecosystem [--first-try | LIBRARY | LIBRARY/MODEL ...] [--without-callback]

Without names it runs every model, and rewrites the results in docs/ecosystem.md. The exit status
is 1 if the callback was silently wrong on any.
"""

import argparse
import importlib
import logging
import os
import socket
import sys

from ecosystem.libraries import FIRST_TRY, LIBRARIES

_OFFLINE = {
    "DO_NOT_TRACK": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_OFFLINE": "1",
    "LIGHTLY_DID_VERSION_CHECK": "True",
    "MPLBACKEND": "agg",
    "RAY_USAGE_STATS_ENABLED": "0",
    "TQDM_DISABLE": "1",
    "WANDB_ERROR_REPORTING": "false",
    "WANDB_MODE": "disabled",
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("names", nargs="*", help="such as darts or darts/TCN")
    parser.add_argument(
        "--first-try",
        action="store_true",
        help="run the first-try set, and record it in the page unless the page has a record",
    )
    parser.add_argument(
        "--without-callback", action="store_true", help="only check that each case trains"
    )
    options = parser.parse_args()
    if options.first_try and options.names:
        parser.error("--first-try runs the whole set, so it takes no names.")
    names = options.names or (FIRST_TRY if options.first_try else LIBRARIES)
    os.environ.update(_OFFLINE, DDE_BACKEND="pytorch")
    sys.addaudithook(_refuse_network)
    logging.disable(logging.ERROR)
    from ecosystem import checks, page

    results = []
    for library, case in [it for name in names for it in _cases(name, parser)]:
        if options.without_callback:
            checks.without_callback(case)
            print(f"{library}/{case.name} trains.", flush=True)
            continue
        outcome = checks.judge(case)
        print(f"{library + '/' + case.name:47}{outcome.verdict:17}{outcome.detail}", flush=True)
        results.append((library, case, outcome))
    if options.without_callback:
        return 0
    print(page.summary(results))
    if options.first_try:
        page.record_first_try(results)
    elif not options.names:
        page.write(results)
    return int(any(outcome.verdict == checks.WRONG for *_, outcome in results))


def _cases(name, parser):
    library, _, model = name.partition("/")
    if library not in LIBRARIES:
        parser.error(f"There is no library {library!r}. Choose from {', '.join(LIBRARIES)}.")
    cases = importlib.import_module(f"ecosystem.libraries.{library}").CASES
    chosen = [(library, case) for case in cases if model.lower() in ("", case.name.lower())]
    if not chosen:
        known = ", ".join(case.name for case in cases)
        parser.error(f"{library} has no model {model!r}. Choose from {known}.")
    return chosen


def _refuse_network(event, arguments):
    """No library may fetch weights or report on its use."""
    connects = event == "socket.connect" and arguments[0].family in (
        socket.AF_INET,
        socket.AF_INET6,
    )
    if connects or event in ("socket.getaddrinfo", "socket.gethostbyname"):
        raise OSError("The ecosystem checks run without a network.")


if __name__ == "__main__":
    sys.exit(main())
