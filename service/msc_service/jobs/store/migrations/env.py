"""Run the migrations in the transaction that the caller began: all of them, or none."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], render_as_batch=True)
context.run_migrations()
