//! The system calls that need `unsafe`, behind safe functions.

pub mod isolated;
mod loop_device;
pub mod reactor;
