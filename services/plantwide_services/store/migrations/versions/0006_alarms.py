"""Alarms, each MV's command and read-back, and an index that finds the audit trail's entries by their time."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    op.create_table(
        "alarms",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column(
            "application_id", sa.BigInteger, sa.ForeignKey("applications.id", ondelete="CASCADE"), nullable=False
        ),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("occurrence", sa.BigInteger, nullable=False),
        sa.Column("severity", sa.Text, nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("raised_at", instant, nullable=False),
        sa.Column("raised_cycle", sa.BigInteger, nullable=False),
        sa.Column("cleared_at", instant),
        sa.Column("cleared_cycle", sa.BigInteger),
        sa.Column("acknowledged_at", instant),
        sa.Column("acknowledged_by", sa.Text),
        sqlite_autoincrement=True,
    )
    op.create_index("alarms_once", "alarms", ["application_id", "kind", "subject", "occurrence"], unique=True)
    op.create_index("alarms_by_raised_at", "alarms", ["application_id", "raised_at"])
    op.create_index("alarms_by_cleared_at", "alarms", ["application_id", "cleared_at"])
    op.create_index("audit_by_time", "audit", ["application", "at"])
    for name in ("tag_commands", "tag_read_backs"):
        op.add_column("cycles", sa.Column(name, sa.JSON().with_variant(ARRAY(sa.Double), "postgresql")))
