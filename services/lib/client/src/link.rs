//! The one stream between a client and an OSD.
//!
//! A link is opened by the first request for its OSD, and is never repaired: when it breaks, the router's
//! resends open the next one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use cuttle_model::limits::CLIENT_MESSAGE_BYTES_MAX;
use cuttle_model::{BootCount, Osd, OsdId};
use cuttle_proto::v1::objects_client::ObjectsClient;
use cuttle_proto::v1::{Outcome, Reply, Request};
use cuttle_transport::{ConnectError, Role, Transport};
use futures::{FutureExt, StreamExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Status};

use crate::driver::{Driver, REQUESTS_MAX};
use crate::error::describe;

/// Keeps a crowd of resends from becoming a crowd of connections to an OSD that is down.
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// A bad certificate takes a person to mend, and each try is logged at both ends.
const BAD_CERTIFICATE_PAUSE: Duration = Duration::from_secs(2);
/// Replies handed to the router under one lock.
const REPLY_BATCH_MAX: usize = 64;

pub struct Link {
    address: String,
    boot: BootCount,
    requests: mpsc::Sender<Request>,
    task: AbortOnDropHandle<()>,
}

/// The task's side of a link.
struct Session {
    driver: Weak<Driver>,
    osd: OsdId,
}

impl Link {
    pub fn open(driver: &Arc<Driver>, osd: OsdId, entry: &Osd) -> Self {
        let (requests, queue) = mpsc::channel(2 * REQUESTS_MAX);
        let session = Session { driver: Arc::downgrade(driver), osd };
        let task = driver.runtime.spawn(session.run(driver.transport.clone(), entry.address.clone(), queue));
        Self {
            address: entry.address.clone(),
            boot: entry.boot,
            requests,
            task: AbortOnDropHandle::new(task),
        }
    }

    /// Whether it leads to this run of the OSD.
    pub fn reaches(&self, entry: &Osd) -> bool {
        entry.up && entry.boot == self.boot && entry.address == self.address
    }

    /// The queue fills only with resends to an OSD that reads nothing, and dropping those loses nothing.
    /// If it is closed, the link is about to be reported broken.
    pub fn send(&self, request: Request) {
        self.requests.try_send(request).ok();
    }
}

impl Session {
    async fn run(self, transport: Transport, address: String, queue: mpsc::Receiver<Request>) {
        let osd = self.osd;
        match transport.connect(&address, Role::Osd).await {
            Ok(channel) => match self.exchange(ObjectsClient::new(channel), queue).await {
                Err(status) if status.code() == Code::PermissionDenied => self.deny(&status),
                Err(status) => tracing::debug!(%osd, cause = describe(&status), "a link broke"),
                Ok(()) => tracing::debug!(%osd, "a link was closed"),
            },
            Err(error @ (ConnectError::Tls { .. } | ConnectError::WrongPeer { .. })) => {
                tracing::warn!(%osd, %error, "I/O is waiting");
                tokio::time::sleep(BAD_CERTIFICATE_PAUSE).await;
            }
            Err(error) => {
                tracing::debug!(%osd, %error, "cannot connect");
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
        }
        self.feed(|state| {
            state.links.remove(&osd);
            state.router.link_broke(osd);
        });
    }

    async fn exchange(
        &self,
        stub: ObjectsClient<cuttle_transport::Channel>,
        queue: mpsc::Receiver<Request>,
    ) -> Result<(), Status> {
        let mut stub = stub.max_decoding_message_size(CLIENT_MESSAGE_BYTES_MAX);
        let mut replies = stub.exchange(ReceiverStream::new(queue)).await?.into_inner();
        self.feed(|state| state.router.link_up(self.osd));
        let mut batch = Vec::new();
        loop {
            let mut next = Some(replies.next().await);
            while let Some(Some(Ok(reply))) = next.take_if(|next| matches!(next, Some(Ok(_)))) {
                batch.push(reply);
                next = if batch.len() < REPLY_BATCH_MAX { replies.next().now_or_never() } else { None };
            }
            self.feed(|state| batch.drain(..).for_each(|reply| state.router.reply(reply)));
            batch.clear();
            if let Some(end) = next {
                return end.transpose().map(drop);
            }
        }
    }

    /// An OSD that refuses the whole stream, for our role, would refuse every resend too.
    fn deny(&self, status: &Status) {
        self.feed(|state| {
            for tag in state.router.tags_sent_to(self.osd) {
                let detail = status.message().into();
                state.router.reply(Reply {
                    tag,
                    outcome: Outcome::Denied.into(),
                    detail,
                    ..Reply::default()
                });
            }
        });
    }

    /// Does nothing if another link has taken this one's place, as can happen while this task is being
    /// aborted from another thread.
    fn feed(&self, input: impl FnOnce(&mut crate::driver::State)) {
        if let Some(driver) = self.driver.upgrade() {
            driver.feed(|state| {
                if state
                    .links
                    .get(&self.osd)
                    .is_some_and(|link| link.task.abort_handle().id() == tokio::task::id())
                {
                    input(state);
                }
            });
        }
    }
}
