"""The handler that the pods of test_no_work_lost.py run."""

import asyncio
import os
from pathlib import Path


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
    note("finished")
