async def test_a_list_counts_as_its_length(redis_server, observe):
    redis_server.client().rpush("work", 1, 2, 3)
    reading = await observe(redis_server.url, queues=[{"type": "list", "name": "work"}])()
    assert (reading.load.lag, reading.load.pending) == (3, 0)
