import shutil
import subprocess

import pytest


@pytest.fixture
def compiler(tmp_path):
    """Run a compiler in the test's folder, with every warning an error."""

    def compile(command):
        program, *arguments = command.split()
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")
        flags = ["-pedantic", "-Wall", "-Wextra", "-Werror"]
        subprocess.run([program, *flags, *arguments], cwd=tmp_path, check=True)

    return compile


@pytest.fixture
def run_compiled(tmp_path, compiler):
    """Compile, link and run, and return the words printed."""

    def run(command):
        compiler(f"{command} -o main")
        done = subprocess.run([tmp_path / "main"], capture_output=True, text=True, check=True)
        return done.stdout.split()

    return run
