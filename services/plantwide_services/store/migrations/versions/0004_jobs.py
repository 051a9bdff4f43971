"""Jobs, their files, uploads, and versions of models."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)

    def required(**types: sa.types.TypeEngine | type[sa.types.TypeEngine]) -> list[sa.Column]:
        return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]

    op.create_table(
        "jobs",
        sa.Column("id", sa.Integer, primary_key=True),
        *required(kind=sa.Text, status=sa.Text, request=sa.JSON, sources=sa.JSON, time_limit_s=sa.Double),
        *required(progress=sa.Double, attempts=sa.Integer, deaths=sa.Integer, seen_at=sa.Double),
        *required(created_at=instant, created_by=sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("started_at", instant),
        sa.Column("finished_at", instant),
        sqlite_autoincrement=True,
    )
    op.create_index("jobs_by_status", "jobs", ["status"])
    op.create_table(
        "files",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("job_id", sa.Integer, sa.ForeignKey("jobs.id", ondelete="CASCADE")),
        *required(role=sa.Text, name=sa.Text, created_at=instant, created_by=sa.Text),
        sa.Column("size", sa.BigInteger),
        sa.Column("digest", sa.Text),
        sqlite_autoincrement=True,
    )
    op.create_index("files_by_job", "files", ["job_id"])
    op.create_table(
        "file_parts",
        sa.Column("file_id", sa.Integer, sa.ForeignKey("files.id", ondelete="CASCADE"), primary_key=True),
        sa.Column("part", sa.Integer, primary_key=True),
        *required(data=sa.LargeBinary),
    )
    op.create_table(
        "models",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        *required(digest=sa.Text, source=sa.LargeBinary, origin=sa.JSON, created_at=instant, created_by=sa.Text),
    )
