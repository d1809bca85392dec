//! Finds an auth daemon that answers, and stays with it until it does not.

use std::time::Duration;

use cuttle_client::Client;
use cuttle_proto::auth::ServerRecord;
use cuttle_proto::auth::auth_client::AuthClient;
use cuttle_transport::{Channel, Role};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use prost::Message;
use rand::seq::SliceRandom;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Response, Status};

use crate::AccountError;
use crate::wire::SERVER_PREFIX;

/// How long a call goes on through an outage. It covers an election, and a frozen daemon being noticed.
pub const PATIENCE: Duration = Duration::from_secs(12);
/// One attempt may wait behind a full queue of password hashes. A dead daemon is noticed long before.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(180);
const PAUSE_MIN: Duration = Duration::from_millis(20);
const PAUSE_MAX: Duration = Duration::from_millis(500);
/// Each daemon gets this head start on the next, so a frozen one costs no more.
const HEAD_START: Duration = Duration::from_millis(200);
/// Holds the list of all users.
const REPLY_BYTES_MAX: usize = 32 << 20;

pub type Stub = AuthClient<Channel>;

pub struct Link {
    client: Client,
    /// Held while connecting, so that many callers make one connection.
    current: tokio::sync::Mutex<Current>,
}

#[derive(Default)]
struct Current {
    stub: Option<Stub>,
    /// Counts connections, so that a late failure does not drop a newer one.
    serial: u64,
}

impl Link {
    pub fn new(client: Client) -> Self {
        Self { client, current: tokio::sync::Mutex::default() }
    }

    /// Runs `attempt` on a daemon, and again after each failure that may pass, for some seconds.
    pub async fn call<Q: Clone, T, F>(
        &self,
        request: Q,
        attempt: impl Fn(Stub, Q) -> F,
    ) -> Result<T, AccountError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (mut since, mut failed, mut error) = (Instant::now(), None, late());
        loop {
            error = match timeout_at(since + PATIENCE, self.stub(failed)).await {
                Err(_) => return Err(error),
                Ok(Err(error)) => error,
                Ok(Ok((stub, serial))) => {
                    let status = match timeout(ATTEMPT_TIMEOUT, attempt(stub, request.clone())).await {
                        Ok(Ok(reply)) => return Ok(reply.into_inner()),
                        Ok(Err(status)) => status,
                        Err(_) => return Err(late()),
                    };
                    // Time in the queue of a daemon that then died was no outage.
                    if failed.replace(serial).is_none() && std::error::Error::source(&status).is_some() {
                        since = Instant::now();
                    }
                    status.into()
                }
            };
            if !error.is_transient() || since.elapsed() >= PATIENCE {
                return Err(error);
            }
            sleep((since.elapsed() / 4).clamp(PAUSE_MIN, PAUSE_MAX)).await;
        }
    }

    async fn stub(&self, failed: Option<u64>) -> Result<(Stub, u64), AccountError> {
        let mut current = self.current.lock().await;
        if failed == Some(current.serial) {
            current.stub = None;
        }
        if let Some(stub) = &current.stub {
            return Ok((stub.clone(), current.serial));
        }
        let stub = self.connect().await?;
        *current = Current { stub: Some(stub.clone()), serial: current.serial + 1 };
        Ok((stub, current.serial))
    }

    async fn connect(&self) -> Result<Stub, AccountError> {
        let records = self.client.list_records(SERVER_PREFIX).await?;
        let mut servers: Vec<_> =
            records.into_iter().filter_map(|record| ServerRecord::decode(record.value).ok()).collect();
        servers.shuffle(&mut rand::rng());
        let (mut servers, mut opening) = (servers.iter(), FuturesUnordered::new());
        let mut cause = "none has been started";
        loop {
            if let Some(server) = servers.next() {
                opening.push(self.client.transport().connect(&server.address, Role::Auth));
            }
            match timeout(HEAD_START, opening.next()).await {
                Ok(Some(Ok(channel))) => {
                    return Ok(AuthClient::new(channel).max_decoding_message_size(REPLY_BYTES_MAX));
                }
                Ok(Some(Err(_))) => cause = "none of its daemons can be reached",
                Ok(None) => return Err(AccountError::Unavailable { cause: cause.into() }),
                Err(_) => {}
            }
        }
    }
}

pub fn late() -> AccountError {
    AccountError::Unavailable { cause: "it took too long".into() }
}

/// Calls one method of the service.
macro_rules! call {
    ($link:expr, $method:ident, $request:expr) => {
        $link.call($request, |mut stub, request| async move { stub.$method(request).await })
    };
}
pub(crate) use call;
