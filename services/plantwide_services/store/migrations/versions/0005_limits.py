"""The setpoints and limits that each cycle ran under, and an index from which PostgreSQL reads trends."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for name in ("tag_setpoints", "tag_lows", "tag_highs"):
        op.add_column("cycles", sa.Column(name, sa.JSON().with_variant(ARRAY(sa.Double), "postgresql")))
    op.create_index(
        "cycles_for_trends",
        "cycles",
        ["application_id", "time", "cycle"],
        postgresql_include=["version", "recorded_at", "tag_values"],
        postgresql_where=sa.text("cardinality(tag_values) <= 300"),
        sqlite_where=sa.text("0"),
    )
    if op.get_bind().dialect.name == "postgresql":  # only rows that have been vacuumed are read from the index alone
        settings = "autovacuum_vacuum_insert_scale_factor = 0, autovacuum_vacuum_insert_threshold = 50000"
        op.execute(f"ALTER TABLE cycles SET ({settings})")
