//! A client that goes on through the loss of a connection or a gateway.
//!
//! Invariant: it repeats only what is safe to repeat. A change whose reply was lost is reported as uncertain.

mod connection;
mod login;
mod transfer;
mod trust;

use std::io;
use std::time::Duration;

pub use connection::{Connection, Endpoint};
use cuttle_drive::DrivePath;
pub use login::{Info, Site};
use tokio::time::{Instant, sleep};
pub use transfer::{Put, Sink, Source};

use crate::message::{Answer, Arguments, Item};
use crate::wire::{Operation, Outcome};

/// How long it tries again while nothing gets through.
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE_MIN: Duration = Duration::from_millis(50);
const PAUSE_MAX: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("{reason}")]
    Refused { outcome: Outcome, reason: String },
    #[error("cannot talk to {address}: {source}; check the address, and that a gateway runs there")]
    Network { address: String, source: io::Error },
    #[error("cannot trust {address}: {cause}; give its authority with --ca-file or CUTTLE_CA_FILE")]
    Untrusted { address: String, cause: String },
    #[error("the reply was lost ({cause}); look whether it was done, and try again if not")]
    Uncertain { cause: String },
    #[error("{address} does not answer as Cuttle does ({detail}); check the address")]
    Foreign { address: String, detail: String },
    #[error("{url:?} is not a gateway's address; write it as https://drive.example.com")]
    BadUrl { url: String },
    /// From a [`Source`] or [`Sink`].
    #[error(transparent)]
    Local(io::Error),
}

impl ClientError {
    pub fn outcome(&self) -> Option<Outcome> {
        match self {
            Self::Refused { outcome, .. } => Some(*outcome),
            _ => None,
        }
    }

    fn is_transient(&self) -> bool {
        matches!(self, Self::Network { .. })
            || matches!(self.outcome(), Some(Outcome::Unavailable | Outcome::Busy))
    }
}

/// One connection at a time. For several transfers at once, make several from the same [`Endpoint`].
#[derive(Debug)]
pub struct Client {
    endpoint: Endpoint,
    connection: Option<Connection>,
    /// Connections so far. Each tries the next address.
    attempts: usize,
    has_mounted: bool,
    /// Since when nothing has got through.
    failing: Option<Instant>,
    retries: u64,
}

impl Client {
    /// Connects on first use. If no address can be reached then, it does not wait for one.
    pub fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, connection: None, attempts: 0, has_mounted: false, failing: None, retries: 0 }
    }

    /// Runs an operation that carries no data.
    pub async fn call(&mut self, operation: Operation, arguments: &Arguments) -> Result<Answer, ClientError> {
        let is_repeatable = match operation {
            Operation::Mkdir => arguments.parents,
            Operation::Opendir | Operation::Stat | Operation::Search | Operation::Watch => true,
            _ => false,
        };
        loop {
            match self.connect().await?.call(operation, arguments).await {
                Ok(answer) => {
                    self.failing = None;
                    return Ok(answer);
                }
                Err(error) if error.is_transient() && !is_repeatable => {
                    self.connection = None;
                    return Err(ClientError::Uncertain { cause: error.to_string() });
                }
                Err(error) if error.is_transient() => self.recover(error).await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// With its hash, if it is a file.
    pub async fn stat(&mut self, path: &DrivePath) -> Result<Option<Item>, ClientError> {
        match self.call(Operation::Stat, &Arguments::of(path)).await {
            Err(error) if error.outcome() == Some(Outcome::NotFound) => Ok(None),
            answer => Ok(answer?.items().next()),
        }
    }

    /// A whole folder, by name.
    pub async fn list(&mut self, folder: &DrivePath) -> Result<Vec<Item>, ClientError> {
        let (mut arguments, mut items) = (Arguments::of(folder), Vec::new());
        loop {
            let mut answer = self.call(Operation::Opendir, &arguments).await?;
            arguments.cookie = answer.cookie.take();
            items.extend(answer.items());
            if arguments.cookie.is_none() {
                items.sort_by(|a, b| a.name().cmp(b.name()));
                return Ok(items);
            }
        }
    }

    /// How often it has tried again after a failure.
    pub fn retries(&self) -> u64 {
        self.retries
    }

    pub async fn unmount(self) {
        if let Some(connection) = self.connection {
            connection.unmount().await;
        }
    }

    async fn connect(&mut self) -> Result<&mut Connection, ClientError> {
        while self.connection.is_none() {
            let opened = Connection::mount(&self.endpoint, self.attempts).await;
            self.attempts += 1;
            match opened {
                Ok(connection) => (self.connection, self.has_mounted) = (Some(connection), true),
                Err(error) if !self.has_mounted && self.attempts >= self.endpoint.addresses() => {
                    return Err(error);
                }
                Err(error) => self.recover(error).await?,
            }
        }
        Ok(self.connection.as_mut().expect("the loop has ended"))
    }

    /// Drops the connection, which may have replies on their way, and pauses if trying again can help.
    async fn recover(&mut self, error: ClientError) -> Result<(), ClientError> {
        self.connection = None;
        let failed_for = self.failing.get_or_insert_with(Instant::now).elapsed();
        if !error.is_transient() || failed_for > PATIENCE {
            self.failing = None;
            return Err(error);
        }
        self.retries += 1;
        tracing::debug!(%error, "trying again");
        sleep((failed_for / 2).clamp(PAUSE_MIN, PAUSE_MAX)).await;
        Ok(())
    }
}
