//! The iSCSI gateway (RFC 7143, SPC-4, SBC-3), and the management of its targets.
//!
//! Invariant: a gateway holds nothing that another would need. Targets, accounts and reservations are in
//! the monitors' records, and a write is answered only once it is durable.
//!
//! A connection goes through `login` into a `session`, which turns PDUs into commands for `scsi`. Those
//! work on a `unit`, which keeps in step with the other gateways. All of that reaches the rest of Cuttle
//! only through the traits of `cluster`, which `daemon` implements.

mod catalog;
mod cluster;
mod connection;
mod daemon;
mod error;
mod gateway;
mod login;
mod name;
mod scsi;
mod session;
mod targets;
#[cfg(test)]
mod tests;
mod unit;
mod wire;

pub use catalog::{Discovery, GatewayId, GatewayInfo, Lun, Rights, Rule, SECRET_BYTES, Serial, Target, Who};
pub use daemon::{Options, StartError, serve};
pub use error::TargetError;
pub use name::Name;
pub use targets::{Scope, SessionInfo, Sessions, Targets};
