//! A thread with a runtime and a client of its own, so that one kind of traffic does not wait for another.

use std::thread::JoinHandle;
use std::time::Duration;

use cuttle_client::{Client, Config, ConnectError};
use tokio::runtime::{EnterGuard, Runtime};
use tokio_util::sync::CancellationToken;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Not yet running. Listeners can be bound for it, so that a port in use is found at once.
pub struct Idle(Runtime);

pub struct Thread {
    stop: CancellationToken,
    thread: JoinHandle<()>,
}

impl Idle {
    pub fn new() -> std::io::Result<Self> {
        tokio::runtime::Builder::new_current_thread().enable_all().build().map(Self)
    }

    pub fn enter(&self) -> EnterGuard<'_> {
        self.0.enter()
    }

    /// Waits for the cluster, and runs `work`, which ends soon after its token is cancelled.
    pub fn start(
        self,
        name: &str,
        config: &Config,
        work: impl AsyncFnOnce(Client, CancellationToken) + Send + 'static,
    ) -> std::io::Result<Thread> {
        let (config, stop) = (config.clone(), CancellationToken::new());
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
            self.0.block_on(async {
                if let Some(client) = stopped.run_until_cancelled(connect(&config)).await {
                    work(client, stopped).await;
                }
            });
            self.0.shutdown_background();
        })?;
        Ok(Thread { stop, thread })
    }
}

impl Thread {
    pub fn stop(self) {
        self.stop.cancel();
        self.thread.join().ok();
    }
}

/// An error that lasts also stops the main thread, which reports it.
async fn connect(config: &Config) -> Client {
    loop {
        match Client::connect(config).await {
            Ok(client) => return client,
            Err(ConnectError::Monitor(error)) if error.is_transient() => {}
            Err(error) => tracing::debug!(%error, "cannot connect"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
