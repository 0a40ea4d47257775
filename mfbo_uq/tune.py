import os

_T = dict(kv.split("=") for kv in os.environ.get("TUNE", "").split(",") if kv)


def T(name, default):
    return float(_T.get(name, default))
