"""The webhooks that are due, which are columns of their jobs."""

from collections.abc import Iterable
from dataclasses import replace

from msc_service.jobs.job import Delivery, Job
from msc_service.jobs.store.database import Database, Transaction
from msc_service.jobs.store.schema import jobs, to_job


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def take(self, most: int, lease_seconds: float, *, skipping: Iterable[str]) -> list[Job]:
        """Begin an attempt at each. It is due again after the lease, should its sender die.

        Those whose URL begins with one of `skipping` are left for later.
        """
        others = [~jobs.c.webhook.startswith(prefix, autoescape=True) for prefix in skipping]

        def take(transaction: Transaction) -> list[Job]:
            now, due = transaction.now(), jobs.c.webhook_due_at
            query = jobs.select().where(due <= now, *others).order_by(due).limit(most)
            rows = transaction.connection.execute(query.with_for_update(skip_locked=True)).all()
            if rows:
                transaction.connection.execute(
                    jobs.update()
                    .where(jobs.c.id.in_([row.id for row in rows]))
                    .values(
                        webhook_attempts=jobs.c.webhook_attempts + 1,
                        webhook_due_at=now + lease_seconds,
                    )
                )
            return [replace(to_job(row), webhook_attempts=row.webhook_attempts + 1) for row in rows]

        return await self._database.write(take)

    async def settle(self, job: Job, error: str | None, retry_in: float | None) -> None:
        """Record how an attempt went, unless a later one has begun."""
        status = Delivery.FAILED if retry_in is None else Delivery.PENDING

        def settle(transaction: Transaction) -> None:
            transaction.connection.execute(
                jobs.update()
                .where(jobs.c.id == job.id, jobs.c.webhook_attempts == job.webhook_attempts)
                .values(
                    webhook_status=status if error else Delivery.DELIVERED,
                    webhook_due_at=None if retry_in is None else transaction.now() + retry_in,
                    webhook_error=error,
                )
            )

        await self._database.write(settle)
