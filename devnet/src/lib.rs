//! Bitcoin and the Internet Computer on one machine, for tests and tutorials.
