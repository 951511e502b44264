//! slabtier.
