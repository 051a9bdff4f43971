"""What a replay starts from."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("cycles", sa.Column("overrides", sa.LargeBinary))
    op.add_column("cycles", sa.Column("state", sa.LargeBinary))
