"""Redis Streams: a consumer group's backlog, its holders, and arrivals."""
