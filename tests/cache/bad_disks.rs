//! Devices that stall, fill up and recover.
