"""`jkoop info`: what is installed, and whether JAX can reach a GPU."""

import importlib.metadata
import platform
import re
import shutil
from collections.abc import Mapping

import jax

_SHOWN = ("jkoop", "jax", "jaxlib", "equinox", "diffrax", "optax", "numpy", "scipy", "pandas", "xarray")
_PLUGIN = re.compile(r"jax-cuda(\d+)-(plugin|pjrt)")


def problems(versions: Mapping[str, str], on_gpu: bool, has_driver: bool) -> list[str]:
    plugins = {name: match[1] for name in versions if (match := _PLUGIN.fullmatch(name))}
    stale = [name for name in plugins if versions[name] != versions.get("jaxlib")]
    if stale:
        wanted = f'"jax[cuda{plugins[stale[0]]}]=={versions.get("jax")}"'
        return [
            f"{stale[0]} is {versions[stale[0]]} and jaxlib is {versions.get('jaxlib')}, so JAX cannot use "
            f"the GPU. Run pip install --upgrade {wanted}, then restart Python."
        ]
    if has_driver and not on_gpu and not plugins:
        return [
            'There is an NVIDIA driver, and JAX has no CUDA plugin. Run pip install --upgrade "jax[cuda12]".'
        ]
    return ["JAX has a CUDA plugin, and found no GPU. Check nvidia-smi."] * bool(plugins and not on_gpu)


def report(float64: bool) -> str:
    """`float64` is JAX's own setting, before the command turned it on."""
    versions = {
        (d.name or "").lower().replace("_", "-"): d.version for d in importlib.metadata.distributions()
    }
    names = [*_SHOWN, *sorted(filter(_PLUGIN.fullmatch, versions))]
    try:
        devices = [f"{device.platform}:{device.id} ({device.device_kind})" for device in jax.devices()]
    except RuntimeError as error:
        devices = [f"none ({error})"]
    lines = [
        f"Python {platform.python_version()}",
        *(f"{name} {versions.get(name, 'not installed')}" for name in names),
        f"devices: {', '.join(devices)}",
        "precision: float64"
        + (not float64) * " for the command; float32 in Python until jax_enable_x64 is set",
    ]
    found = problems(versions, devices[0].startswith("gpu"), bool(shutil.which("nvidia-smi")))
    return "\n".join([*lines, *(f"problem: {text}" for text in found)])
