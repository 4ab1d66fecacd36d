"""Users' tables, checked and arranged as situations with offers."""
