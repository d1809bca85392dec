//! Objects and cluster administration.
//!
//! Invariant: a write runs at most once, however often it is sent, and is answered only once it is durable
//! on every replica. Object I/O waits out any outage and needs no monitor until an OSD fails. Calls to the
//! monitors give up within seconds.
//!
//! ```no_run
//! use cuttle_client::{Client, Config};
//! use cuttle_model::Namespace;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect(&Config::from_env()?).await?;
//! let objects = client.objects(client.pool("default")?, Namespace(0));
//! objects.put("greeting", "hello".into()).await?;
//! assert_eq!(objects.get("greeting").await?.unwrap(), "hello");
//! # Ok(()) }
//! ```
//!
//! A client's tasks run on the runtime on which it connected. I/O is cheapest when that is a
//! current-thread runtime, and the callers run on it too.

mod admin;
mod client;
mod driver;
mod error;
mod link;
mod monitors;
mod objects;
mod records;
pub mod router;

pub use client::Client;
/// The messages that calls take and return.
pub use cuttle_proto::v1 as proto;
pub use cuttle_transport::Config;
pub use error::{ConnectError, MonitorError, ObjectError};
pub use monitors::{MonitorStub, Monitors};
pub use objects::{Objects, assemble};
