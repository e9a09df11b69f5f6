"""Run by `app.store.schema.migrate`, inside its transaction."""

from alembic import context

from app.store.tables import metadata

context.configure(**context.config.attributes, target_metadata=metadata)
context.run_migrations()
