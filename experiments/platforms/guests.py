"""A Python of another platform, with this checkout installed in it, and the emulator that runs it."""

import os
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
PYTHON = "3.12"

_CRASH = "Unhandled page fault"  # Wine says so, and then hangs


def _program(name: str, package: str, *elsewhere: str) -> str:
    found = next(filter(None, map(shutil.which, (*elsewhere, name))), None)
    return found or sys.exit(f"{name} was not found. Install {package}.")


class Guest(ABC):
    conda_platform: str
    wheel_platform: str
    packages: str  # the folder of the installed packages, within the guest's Python
    pins: tuple[str, ...] = ()

    def __init__(self, home: Path) -> None:
        self.home = home
        self.python = home / "python"

    def set_up(self) -> None:
        """Make the guest if it is not there yet, and install the checkout as it is now."""
        ready = self.home / "ready"
        if not ready.exists():
            self._create(self.python, f"python={PYTHON}")
        uv = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
        target = ["--python-platform", self.wheel_platform, "--python-version", PYTHON]
        place = ["--target", str(self.python / self.packages), "--reinstall-package", "jaxpop"]
        subprocess.run([*uv, *target, *place, str(CHECKOUT), *self.pins], check=True)
        if not ready.exists():
            self._adapt()
            ready.touch()

    def run(self, script: Path, *arguments: str) -> int:
        """Run a script in the guest, and give its exit code."""
        command = [*self._python(), "-u", "-X", "faulthandler", str(script), *arguments]
        # Wine needs every standard stream to be a pipe.
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=self.home, env=self._environment(), **pipes) as process:
            for line in (raw.decode(errors="replace").rstrip() for raw in process.stdout):
                print(line, flush=True)
                if _CRASH in line:
                    process.kill()
                    break
        return process.returncode

    def _create(self, folder: Path, *packages: str) -> None:
        micromamba = [_program("micromamba", "it from conda-forge"), "create", "--yes", "--quiet"]
        source = ["--platform", self.conda_platform, "--override-channels", "--channel", "conda-forge"]
        environment = {**os.environ, "CONDA_OVERRIDE_GLIBC": "2.36"}
        subprocess.run([*micromamba, *source, "--prefix", str(folder), *packages], check=True, env=environment)

    def _environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
        return {**inherited, "LANG": "C.UTF-8", "OPENBLAS_NUM_THREADS": "1"}

    @abstractmethod
    def _adapt(self) -> None:
        """Finish the first set-up."""

    @abstractmethod
    def _python(self) -> list[str]:
        """The command that starts the guest's Python."""


class Wine(Guest):
    conda_platform = "win-64"
    wheel_platform = "x86_64-pc-windows-msvc"
    packages = "Lib/site-packages"
    pins = ("typer==0.20.0",)  # later ones need a library that Wine 8 lacks

    @property
    def _wine(self) -> str:
        return _program("wine64", "Debian's wine and wine64", "/usr/lib/wine/wine64")

    def _adapt(self) -> None:
        (self.python / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # it aborts in Wine
        for command in (["wineboot", "-i"], ["winecfg", "-v", "win10"]):
            subprocess.run([self._wine, *command], check=True, env=self._environment())

    def _environment(self) -> dict[str, str]:
        folder = "Z:" + str(self.python).replace("/", "\\")
        return super()._environment() | {
            "WINEPREFIX": str(self.home / "prefix"),
            "WINEDEBUG": "-all",
            # Microsoft's own C runtime treats text files as Windows does. With Wine's C++ one, it spoils the heap.
            "WINEDLLOVERRIDES": "mscoree=;mshtml=;winedbg.exe=;ucrtbase,msvcp140,vcruntime140,vcruntime140_1=n,b",
            "WINEPATH": f"{folder};{folder}\\Library\\bin",
        }

    def _python(self) -> list[str]:
        return [self._wine, str(self.python / "python.exe")]


class Qemu(Guest):
    conda_platform = "linux-aarch64"
    wheel_platform = "aarch64-manylinux_2_34"
    packages = f"lib/python{PYTHON}/site-packages"

    def _adapt(self) -> None:
        self._create(self.home / "system", "sysroot_linux-aarch64>=2.28", "libstdcxx")

    def _python(self) -> list[str]:
        system = self.home / "system"
        return [
            _program("qemu-aarch64-static", "Debian's qemu-user-static"),
            *("-cpu", "neoverse-n1", "-L", str(system / "aarch64-conda-linux-gnu" / "sysroot")),
            *("-E", f"LD_LIBRARY_PATH={system / 'lib'}:{self.python / 'lib'}"),
            str(self.python / "bin" / f"python{PYTHON}"),
        ]


GUESTS = {"wine": Wine, "qemu": Qemu}
