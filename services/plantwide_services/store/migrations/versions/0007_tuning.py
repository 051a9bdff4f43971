"""The tuning that was chosen for each version of format 2, and every version's margins."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    for name in ("resolution", "resolved_digest", "review"):
        op.add_column("versions", sa.Column(name, sa.Text))
