"""OASIS: finite-sample tests of contingency tables (Baharav, Tse and Salzman, PNAS 2024)."""
