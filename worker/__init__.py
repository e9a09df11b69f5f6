"""The refit job, its Celery app and its embedded runner."""
