//! The inline cache, for tests of a user's own code.
