import os
import subprocess
import sys

# As under a uid that has no passwd entry, which only root could really take.
IMPORT = """
import importlib, pwd, sys

def no_entry(uid):
    raise KeyError(uid)

pwd.getpwuid = no_entry
importlib.import_module(sys.argv[1])
"""


def test_the_clients_load_with_no_home_and_no_passwd_entry():
    env = {name: value for name, value in os.environ.items() if name != "HOME"}
    for module in ("daemon.operator", "report.cluster", "sharing.client"):
        command = [sys.executable, "-c", IMPORT, f"workerscaler.{module}"]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
