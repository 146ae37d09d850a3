"""How a resource names its streams and queues."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from workerscaler.api.base import Model, rules

QueueType = Literal[
    "celery", "bullmq", "bull", "rq", "sidekiq", "dramatiq", "arq", "laravel", "list", "due"
]
_PROCESSING = "processing is only for the type list"
_CELERY = "separator and prioritySteps are only for the type celery"


class StreamRef(Model):
    name: str = Field(min_length=1, max_length=512)
    """The stream's key."""
    group: str = Field(min_length=1, max_length=512)
    """The consumer group that the workers read with."""
    glob: bool | None = None
    """`name` is a Redis glob, whose matches are found and added up."""


class QueueRef(Model):
    model_config = rules(
        ("!has(self.processing) || self.type == 'list'", _PROCESSING),
        ("!(has(self.separator) || has(self.prioritySteps)) || self.type == 'celery'", _CELERY),
    )

    type: QueueType
    """The library that keeps the queue. `list` is any key's size, and `due` the members of a
    sorted set whose time has come."""
    name: str = Field(min_length=1, max_length=512)
    """The queue's name in that library. For `list` and `due`, the key."""
    prefix: str | None = Field(default=None, max_length=256)
    """Replaces the library's default key prefix."""
    glob: bool | None = None
    """`name` is a Redis glob, whose matches are found and added up."""
    processing: str | None = Field(default=None, min_length=1, max_length=512)
    """For `list`: the list, or a glob of lists, that holds work in progress."""
    separator: str | None = Field(default=None, min_length=1, max_length=16)
    """For `celery`: the transport option `sep`, if it is set."""
    priority_steps: tuple[Annotated[int, Field(ge=0, le=255)], ...] | None = Field(
        default=None, min_length=1, max_length=32
    )
    """For `celery`: the transport option `priority_steps`, if it is set."""

    @model_validator(mode="after")
    def _fields_fit_the_type(self) -> Self:
        if self.processing and self.type != "list":
            raise ValueError(_PROCESSING)
        if (self.separator or self.priority_steps) and self.type != "celery":
            raise ValueError(_CELERY)
        return self
