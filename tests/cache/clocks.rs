//! TTLs across a step of the date, and across suspend.
