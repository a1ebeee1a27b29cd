"""Constants of the engine."""

# ruff: noqa: C408
import types

import numpy as np

K = dict(
    floor=0.02,
    power=1.0,
    grad=1.0,
    thlo=1.0,
    thhi=1.0,
    age=0.25,
    wpow=6.0,
    mfloor=0.0,
    thmin=0.0,
    growfar=1e9,
    new=1e-4,
    near=0.1,
    sig=1e-10,
    g4=2.0,
    g3=2**0.5,
    s2=2**-0.5,
    cut=1e9,
    horizon=1e3,
    w1=100.0,
    w2=10.0,
    w4=1.0,
    w5=0.0,
    w6=0.0,
    ridge=1e-13,
    rem=1e-6,
    k25=0.0,
    k26=0.0,
    k27=0.0,
)
P = dict(
    work=20,
    gain=1e-3,
    gap=1e-2,
    cap=6.0,
    capmin=66,
    far=4.0,
    farrho=10.0,
    shorts=3,
    wait=1,
    culprit=0.0,
    rhof=0.1,
    short=0.5,
    poor=0.1,
    gl=0.5,
    keep=0.5,
    nsmall=7,
    kextra=0,
    kmax=40,
    parts=1, quant=0.1, down=16, up=0, local=0, trigger=5, damp=0.5, first=0, last=0, every=0,
    a=0,
    b=0,
    c=0,
    d=0,
)
T = types.SimpleNamespace()
ARRAY = np.zeros(len(K))


def setup(text: str) -> None:
    d = {**K, **P}
    for kv in filter(None, text.split(",")):
        k, v = kv.split("=")
        assert k in d, k
        d[k] = float(v)
    T.__dict__.update(d)
    ARRAY[:] = [d[k] for k in K]


setup("")
