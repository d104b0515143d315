"""Which of its machine's GPUs a host takes. Hosts that see the same ones split them."""

import ctypes
import os
import sys

import jax

from upo_jax.backend import devices
from upo_jax.errors import InputError

_SETTINGS = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")


def seen() -> list[str]:
    """Return the unique names of the NVIDIA GPUs that this process may use. Asking JAX would take them all."""
    try:
        cuda = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return []
    count, device, name, names = ctypes.c_int(), ctypes.c_int(), ctypes.create_string_buffer(16), []
    if cuda.cuInit(0) or cuda.cuDeviceGetCount(ctypes.byref(count)):
        return []
    for number in range(count.value):
        if cuda.cuDeviceGet(ctypes.byref(device), number) or cuda.cuDeviceGetUuid_v2(name, device):
            return []
        names.append(name.raw.hex())
    return names


def share(sights: list[list[str]], host: int) -> tuple[list[int], bool]:
    """Return a host's GPUs, given those that each host sees, and whether it has them to itself."""
    rivals, count = [other for other, sight in enumerate(sights) if sight == sights[host]], len(sights[host])
    return list(range(rivals.index(host) % max(count, 1), count, len(rivals))), count >= len(rivals)


def take(chosen: list[int] | None, sights: list[list[str]], host: int) -> None:
    """Start JAX on the chosen GPUs, or else on those that its own settings name, or else on this host's share."""
    numbers, alone = share(sights, host)
    if chosen is None and (named := os.environ.get("JAX_LOCAL_DEVICE_IDS")):
        chosen = [int(number) for number in named.split(",")]
    if chosen is None and (not numbers or jax.config.values[_SETTINGS[0]] != "all"):
        return
    if chosen is None and not alone:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    numbers = chosen or numbers
    for setting in _SETTINGS:
        jax.config.update(setting, ",".join(map(str, numbers)))
    found = jax.local_device_count() if devices.platform() == "gpu" else 0
    if found != len(numbers) and (found or chosen):
        raise InputError(
            f"This host is to use the GPUs {numbers}, but JAX has {found or 'none'}. Name GPUs that the host sees, "
            "counted from 0, and join the hosts before any other use of JAX."
        )
