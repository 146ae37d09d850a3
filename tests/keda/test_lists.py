import pytest

from tests.keda.manifests import convert, listed, scaled, worker


def imported(*keys, command="", kind="redis"):
    pod = worker({"name": "main", "command": ["sh", "-c"], "args": [command]})
    spec, notes = convert(scaled(*(listed(key, kind) for key in keys)), pod)
    return [tuple(queue.values()) for queue in spec["queues"]], notes


def test_a_list_keeps_kedas_defaults():
    assert convert(scaled(listed()))[0] == {
        "scaleTargetRef": {"kind": "Deployment", "name": "worker"},
        "redis": {"url": "redis://r.shop:6379/0"},
        "queues": [{"type": "list", "name": "jobs"}],
        "tasksPerPod": 5,
        "minReplicas": 0,
        "maxReplicas": 100,
    }


@pytest.mark.parametrize("mode", ["cluster", "sentinel"])
def test_lists_on_a_cluster_and_behind_sentinel(mode):
    spec, _ = convert(scaled(listed(kind=f"redis-{mode}", sentinelMaster="m")))
    assert spec["redis"][mode]["addresses"] == ["r.shop:6379"]


@pytest.mark.parametrize(
    ("key", "command", "queue"),
    [
        ("bull:video:wait", "", ("bullmq", "video")),
        ("bull:prod:video:wait", "", ("bullmq", "prod:video")),
        ("{app}:video:prioritized", "", ("bullmq", "video", "{app}")),
        ("rq:queue:mail", "", ("rq", "mail")),
        ("celery", "", ("celery", "celery")),
        ("arq:queue", "", ("arq", "arq:queue")),
        ("dramatiq:default", "", ("dramatiq", "default")),
        ("shop_database_queues:mail", "", ("laravel", "mail", "shop_database_")),
        ("queue:mail", "bundle exec sidekiq -q mail", ("sidekiq", "mail")),
        ("queues:mail", "php artisan queue:work", ("laravel", "mail")),
        ("mail", "celery -A shop worker -Q video,mail", ("celery", "mail")),
        ("mail", "python -m celery worker --queues='mail'", ("celery", "mail")),
    ],
)
def test_a_certain_library_becomes_its_type_with_a_note_on_what_counts(key, command, queue):
    queues, notes = imported(key, command=command)
    assert queues == [queue]
    assert f"changed: KEDA took the size of {key!r}; {{type: {queue[0]}" in notes
    assert "hint:" not in notes


@pytest.mark.parametrize(
    ("key", "command", "hint"),
    [
        ("queue:mail", "", "{type: sidekiq, name: mail}"),
        ("queues:mail", "bundle exec sidekiq", "{type: laravel, name: mail}"),
        ("app:video:wait", "", "{type: bullmq, name: video, prefix: app}"),
        ("mail", "celery -A shop worker", "{type: celery, name: mail}"),
        ("mail", "celery worker -Q mailbox", "{type: celery, name: mail}"),
    ],
)
def test_an_uncertain_one_stays_a_list_with_a_hint(key, command, hint):
    queues, notes = imported(key, command=command)
    assert queues == [("list", key)]
    assert f"hint: {key!r} stays a list" in notes
    assert hint in notes


@pytest.mark.parametrize(
    ("key", "kind"),
    [
        ("jobs*", "redis"),
        ("unacked", "redis"),
        ("dramatiq:default.XQ", "redis"),
        ("shop_database_queues:mail", "redis-cluster"),
    ],
)
def test_a_key_that_no_library_type_would_read_stays_a_list(key, kind):
    assert imported(key, kind=kind)[0] == [("list", key)]


@pytest.mark.parametrize(
    ("keys", "queues"),
    [
        (["bull:a:wait", "bull:a:active", "bull:b:wait"], [("bullmq", "a"), ("bullmq", "b")]),
        (["bull:a:wait", "bull:a:priority"], [("bull", "a")]),
        (["bull:x:a:wait", "bull:x:a:prioritized"], [("bullmq", "a", "bull:x")]),
        (["x:a:wait", "x:a:active", "x:a:prioritized"], [("bullmq", "a", "x")]),
        (["rq:queue:a", "rq:wip:a"], [("rq", "a")]),
        (["unacked", "celery", "mail"], [("celery", "celery"), ("list", "mail")]),
        (["mail", "mail\x06\x163"], [("celery", "mail")]),
        (["celery", "celery\x06\x165"], [("celery", "celery", [0, 3, 5, 6, 9])]),
    ],
)
def test_the_keys_of_one_queue_count_once(keys, queues):
    assert imported(*keys)[0] == queues


def test_a_list_of_running_jobs_gets_a_hint():
    queues, notes = imported("jobs", "jobs:processing")
    assert queues == [("list", "jobs"), ("list", "jobs:processing")]
    assert "hint: if 'jobs:processing' holds running jobs" in notes


def test_a_list_whose_running_jobs_only_unacked_counted_is_a_to_do():
    assert "to do: 'unacked' also counted" in imported("celery", "mail", "unacked")[1]
    assert "to do:" not in imported("celery", "unacked")[1]
    assert "to do:" not in imported("celery", "mail")[1]


@pytest.mark.parametrize("key", ["bull:video:waiting", "bull:video"])
def test_a_key_that_bull_never_writes_gets_a_hint(key):
    queues, notes = imported(key)
    assert queues == [("list", key)]
    assert "has no such key" in notes
    assert "{type: bullmq, name: video}" in notes
