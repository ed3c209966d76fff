"""Does what the command line would with the same words, and prints JSON lines.

It uses only what the first release has.
"""

import dataclasses
import json
import sys
from collections.abc import Iterable
from typing import Any

import allocdb


def run(db: allocdb.Client, verb: str, subject: str, flags: dict[str, str]) -> Iterable[Any]:
    holder = flags.get("--holder", "")
    if verb == "list":
        return list(getattr(db, "list_" + subject)(holder=holder or None))
    if verb == "get":
        name = flags["name"]
        return [getattr(db, "get_" + subject)(int(name) if subject == "reservation" else name)]
    if verb == "watch":
        return db.watch(after=int(flags["--from"]) - 1)
    if verb == "reserve":
        names = [subject, *flags.get("name", "").split()]
        return [db.reserve(names, holder=holder, ttl=3600, key=flags.get("--key"))]
    if verb == "extend":
        return [db.extend(int(subject), holder=holder, ttl=3600)]
    return [getattr(db, verb)(int(subject), holder=holder)]


verb, *words = sys.argv[1:]
subject, *names = [word for word in words if "=" not in word] or [""]
flags = dict(word.split("=") for word in words if "=" in word) | {"name": " ".join(names)}
with allocdb.Client(timeout=60) as db:
    try:
        for record in run(db, verb, subject, flags):
            print(json.dumps({"result": "ok", **dataclasses.asdict(record)}), flush=True)
    except allocdb.Refused as refused:
        print(json.dumps({"result": refused.code}))
