//! The storage engine of one OSD.
