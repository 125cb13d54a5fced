import subprocess
import sys
from dataclasses import dataclass

import jax

import jaxpop as jp
from jaxpop.execution.targets import Target
from tests import published


@dataclass(frozen=True)
class Device:
    platform: str
    compute_capability: str = ""

    def memory_stats(self):
        return {"bytes_limit": 2**33}


def test_the_path_follows_the_device():
    assert Target.for_device(jax.devices("cpu")[0]).path == "tuned"
    card = Target.for_device(Device("gpu", "8.6"))
    assert (card.path, card.architecture, card.memory) == ("tuned", "sm_86", 2**33)
    assert card.for_members(10).on_host and not card.for_members(10**5).on_host
    for other in (Device("tpu"), Device("gpu", "gfx90a")):
        assert Target.for_device(other).path == "accelerator"


def test_a_census_needs_no_cpu_device(monkeypatch):
    def without_a_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return [Device("gpu", "8.0")]

    monkeypatch.setattr(jax, "Device", Device)
    monkeypatch.setattr(jax, "local_devices", without_a_cpu)
    with jax.default_device(None):
        result = jp.basins(published.logistic(), jp.sample(50, x=(0.1, 0.9)))
    assert result.period.values.tolist() == [2] and result.attrs["path"] == "tuned"


def test_the_default_device_is_used():
    script = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from jaxpop.execution.runner import Runner
second = jax.devices("cpu")[1]
with jax.default_device(second):
    assert [target.device for target in Runner("").targets] == [second]
"""
    subprocess.run([sys.executable, "-c", script], check=True)
