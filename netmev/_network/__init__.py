"""The correlation structure: users' graphs, checked and compiled to CSR."""
