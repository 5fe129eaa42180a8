"""VNN-LIB 1.0: a file describes the *unsafe* set, by a formula of linear constraints."""
