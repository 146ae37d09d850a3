"""The handler that the workers of test_no_work_lost.py and of the soak run."""

import asyncio
import os
from pathlib import Path

from workerscaler.worker import Reject


def read_notes(folder, event):
    """Each is the task's id, its attempt, its wave and its pod."""
    path = folder / event
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [tuple(line.split()) for line in lines]


async def handler(task):
    """Notes its start and its end. It waits for its wave's gate, so that every wave is sure to
    scale up, and the rollout and the kills are sure to meet pods at work."""
    folder, fields = Path(task.config["folder"]), task.fields

    def note(event):
        with (folder / event).open("a") as notes:
            notes.write(f"{task.id} {task.attempt} {fields['wave']} {os.environ['HOSTNAME']}\n")

    note("started")
    while not (folder / f"gate-{fields['wave']}").exists():
        await asyncio.sleep(0.2)
    await asyncio.sleep(float(fields["duration"]))
    fate = fields.get("fate")
    if fate == "reject" or (fate == "fail once" and task.attempt == 1):
        note("failed")
        raise Reject(fate) if fate == "reject" else RuntimeError(fate)
    note("finished")
