"""The database: versions, operators' changes, their audit trail and the history of cycles."""
