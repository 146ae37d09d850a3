import pytest

from tests.queues.foreign.drivers import LIBRARIES


@pytest.fixture
def drive(request, require):
    """Starts a library's producer, on `redis_server` unless it is given another."""
    started = []

    def start(name, redis=None, **settings):
        if not redis:
            redis = request.getfixturevalue("redis_server")
            # `server` may then use only the commands that the docs list for the type.
            allowed = [f"+{command}" for command in LIBRARIES[name].needs.split()]
            redis.client().execute_command("ACL", "SETUSER", "reader", "-@all", *allowed)
        started.append(LIBRARIES[name](name, require, redis, **settings))
        return started[-1]

    yield start
    for library in started:
        library.close()


@pytest.fixture
def server(redis_server, connect):
    """`redis_server`, as a user who may only read."""
    redis_server.client().execute_command("ACL", "SETUSER", "reader", "on", ">pw", "~*", "+@read")
    return connect(f"redis://reader:pw@{redis_server.address}")
