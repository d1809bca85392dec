//! The placement group protocol, as a state machine without I/O.
