//! What every controller uses to read from and write to the API server.

mod action;
mod cache;
pub mod controller;
pub mod leader;
mod writer;

pub use action::{Action, MANAGED, Manifest, Target, owner_reference};
pub use cache::{Cache, Change};
pub use writer::{WriteError, Writer};
