"""Applications, versions, cycles, checkpoints, the audit trail and the `history` view."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY

revision = "0001"
down_revision = None

HISTORY = """
CREATE VIEW history AS
SELECT a.name AS application, c.cycle, c.time, c.recorded_at, c.mode, {columns}
FROM applications a
JOIN cycles c ON c.application_id = a.id
JOIN versions v ON v.application_id = a.id AND v.version = c.version
CROSS JOIN {tags}
"""
HISTORY_PARTS = {
    "postgresql": {
        "columns": "t.tag, t.value, t.target",
        "tags": "LATERAL unnest(v.tags, c.tag_values, c.tag_targets) AS t(tag, value, target)",
    },
    "sqlite": {
        "columns": "t.value AS tag, json_extract(c.tag_values, t.fullkey) AS value, "
        "json_extract(c.tag_targets, t.fullkey) AS target",
        "tags": "json_each(v.tags) AS t",
    },
}


def upgrade() -> None:
    numbers = sa.JSON().with_variant(ARRAY(sa.Double), "postgresql")
    names = sa.JSON().with_variant(ARRAY(sa.Text), "postgresql")
    instant = sa.DateTime(timezone=True)

    def owner() -> sa.Column[int]:
        key = sa.ForeignKey("applications.id", ondelete="CASCADE")
        return sa.Column("application_id", sa.BigInteger, key, primary_key=True)

    def required(**types: sa.types.TypeEngine | type[sa.types.TypeEngine]) -> list[sa.Column]:
        return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]

    op.create_table(
        "applications",
        sa.Column("id", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        *required(version=sa.Integer, requested_mode=sa.Text, mode_revision=sa.Integer),
        *required(overrides=sa.JSON, epoch=sa.BigInteger),
        *(sa.Column(name, sa.Text) for name in ("scenario", "mode_reason", "startup_digest")),
    )
    op.create_table(
        "versions",
        owner(),
        sa.Column("version", sa.Integer, primary_key=True),
        *required(digest=sa.Text, source=sa.LargeBinary, link=sa.Text, services=names, tags=names),
        *required(created_at=instant, created_by=sa.Text),
    )
    op.create_table(
        "cycles",
        owner(),
        sa.Column("cycle", sa.BigInteger, primary_key=True),
        *required(version=sa.Integer, time=sa.Double, recorded_at=instant, mode=sa.Text, failed=sa.Boolean),
        *required(tag_values=numbers, tag_targets=numbers, record=sa.LargeBinary),
        sa.Column("request_id", sa.Text),
    )
    op.create_index("cycles_by_time", "cycles", ["application_id", "time"])
    op.create_index("cycles_by_recorded_at", "cycles", ["application_id", "recorded_at"])
    op.create_table(
        "checkpoints",
        owner(),
        *required(next_cycle=sa.BigInteger, progress=sa.Text),
        *(sa.Column(name, sa.LargeBinary) for name in ("state", "record", "plant")),
    )
    op.create_table(
        "audit",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        *required(application=sa.Text, at=instant, actor=sa.Text, action=sa.Text),
        sa.Column("subject", sa.Text),
        sa.Column("before", sa.JSON),
        sa.Column("after", sa.JSON),
    )
    op.create_index("audit_by_application", "audit", ["application", "id"])
    op.execute(HISTORY.format(**HISTORY_PARTS[op.get_bind().dialect.name]))
