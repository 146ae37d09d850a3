"""Reading queues. Each kind is one module behind the protocol of `reader.py`."""
