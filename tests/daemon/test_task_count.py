import asyncio

from workerscaler.daemon.metrics import TaskCount


async def test_the_last_count_stands_when_another_thread_keeps_changing_the_tasks(monkeypatch):
    count = TaskCount(asyncio.get_running_loop())
    assert count() == len(asyncio.all_tasks()) == 1

    def give_up(_):
        raise RuntimeError("Set changed size during iteration")

    with monkeypatch.context() as patch:
        patch.setattr(asyncio, "all_tasks", give_up)
        assert count() == 1
