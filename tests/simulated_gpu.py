"""A stand-in for cuda.core, which runs the GPU's own code on the CPU, one thread after another."""

import ctypes
import re
import subprocess
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from upo_jax.backend import devices, executor
from upo_jax.backend.fused import cpu, gpu

_ASSEMBLY = gpu.assembly


def assembled(text, folder, architecture=90):
    """Return what ptxas says of a module's PTX."""
    nvidia = pytest.importorskip("nvidia")
    (ptxas, *_), source = sorted(p for f in nvidia.__path__ for p in Path(f).glob("*/bin/ptxas")), folder / "kernel.ptx"
    source.write_bytes(_ASSEMBLY(text, architecture))
    command = [ptxas, "-v", f"-arch=sm_{architecture}", source, "-o", folder / "kernel.cubin"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr


def _on_cpu(text):
    """Give the kernel its special registers as arguments, and the C library for libdevice. Loop over the threads."""
    count = 3 + len(re.findall(r"i64 %w\d+", text.partition("define ptx_kernel")[2].partition("\n")[0]))
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = re.sub(r"declare i32 @llvm\.nvvm.*", "", text).replace("@__nv_", "@").replace(" addrspace(1)", "")
    text = text.replace("ptx_kernel void @upo_kernel(", "void @thread(i32 %ctaid, i32 %ntid, i32 %tid, ")
    loads = "".join(
        f"%a{k} = getelementptr i64, ptr %words, i64 {k}\n%w{k} = load i64, ptr %a{k}\n" for k in range(count)
    )
    return f"""{text}
define void @upo_kernel(ptr %words, i32 %grid, i32 %size) {{
entry:
{loads}%all = mul i32 %grid, %size
br label %turn
turn:
%k = phi i32 [0, %entry], [%next, %turn]
%block = udiv i32 %k, %size
%place = urem i32 %k, %size
call void @thread(i32 %block, i32 %size, i32 %place{"".join(f", i64 %w{k}" for k in range(count))})
%next = add i32 %k, 1
%more = icmp ult i32 %next, %all
br i1 %more, label %turn, label %done
done:
ret void
}}"""


class Card:
    """Counts launches and waits, and keeps the modules that it was given."""

    arch = "90"

    def __init__(self):
        self.counts, self.modules, self.devices = Counter(), [], set()
        self.ObjectCode, self.LaunchConfig = self, SimpleNamespace

    def Device(self, _):
        self.devices.add(devices.local_devices()[0])
        return self

    def set_current(self):
        pass

    def create_stream(self):
        return self

    def sync(self):
        self.counts["waits"] += 1

    def from_ptx(self, code):
        self.modules.append(code.decode().rstrip("\0"))
        kernel = cpu.loaded(_on_cpu(self.modules[-1]))
        return SimpleNamespace(get_kernel=lambda _: kernel)

    def launch(self, _, shape, kernel, *words):
        self.counts["launches"] += 1
        entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int32, ctypes.c_int32)(kernel)
        words = np.array(words, np.int64)
        entry(words.ctypes.data, shape.grid, shape.block)


def installed(monkeypatch, fewest=0):
    """Make every launch of at least the `fewest` lanes take the GPU's route."""
    card = Card()
    monkeypatch.setattr(gpu, "core", lambda: card)
    monkeypatch.setattr(gpu, "assembly", lambda text, _: text.encode())
    monkeypatch.setattr(gpu, "_cards", type(gpu._cards)(gpu._Card))
    monkeypatch.setattr(executor, "accelerator", lambda: "cuda")
    monkeypatch.setattr(executor, "_ACCELERATED_LANES", fewest)
    monkeypatch.setattr(executor, "_ACCELERATED_WORK", 0)
    monkeypatch.setattr(executor, "_PLAIN", executor.Route())
    monkeypatch.setattr(executor, "_kernels", {})
    return card
