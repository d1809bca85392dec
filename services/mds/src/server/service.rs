//! The gRPC service. It checks each caller, and hands its stream to the volume that it names.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use cuttle_client::Client;
use cuttle_model::Namespace;
use cuttle_proto::fs::metadata_server::{Metadata, MetadataServer};
use cuttle_proto::fs::{ClientItem, FromMds, GetCountersRequest, Hello, MdsCounters, ToMds, client_item};
use cuttle_transport::{Identity, Role, Routes, authorize};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use prost::Message;
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use super::records::{Filesystem, gone};
use crate::counters::Counters;

const MESSAGE_BYTES_MAX: usize = 1 << 20;
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that leaves more than this untaken loses its stream.
const BACKLOG_BYTES_MAX: usize = 64 << 20;
/// A server that has not reached the monitors for so long tells its peers.
const CUT_OFF_AFTER: Duration = Duration::from_secs(5);
const COUNTER_READERS: &[Role] = &[Role::Mds, Role::Gateway, Role::Node, Role::Admin];

/// What the service and the rest of the server share.
pub struct Shared {
    pub counters: Arc<Counters>,
    incarnation: u64,
    notices: Mutex<Notices>,
}

pub struct Notices {
    /// By the namespace of the volume's data.
    pub doors: BTreeMap<u64, mpsc::Sender<Arrival>>,
    pub loads: HashMap<String, u64>,
    pub reached_monitors: Instant,
}

/// A stream that has said `Hello`.
pub struct Arrival {
    pub hello: Hello,
    /// What came with it.
    pub rest: Vec<ClientItem>,
    pub incoming: Streaming<ToMds>,
    pub outgoing: Outgoing,
}

/// The stream ends when the last clone is dropped: well, only if that was asked for.
#[derive(Clone)]
pub struct Outgoing {
    messages: mpsc::UnboundedSender<Result<Option<FromMds>, Status>>,
    backlog_bytes: Arc<AtomicUsize>,
}

#[derive(Clone)]
struct Service {
    client: Client,
    shared: Arc<Shared>,
}

pub fn routes(client: Client, shared: Arc<Shared>) -> Routes {
    Routes::new(MetadataServer::new(Service { client, shared }).max_decoding_message_size(MESSAGE_BYTES_MAX))
}

impl Shared {
    pub fn new(incarnation: u64) -> Self {
        let notices =
            Notices { doors: BTreeMap::new(), loads: HashMap::new(), reached_monitors: Instant::now() };
        Self { counters: Arc::default(), incarnation, notices: notices.into() }
    }

    pub fn notices(&self) -> MutexGuard<'_, Notices> {
        self.notices.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Outgoing {
    fn new() -> (Self, BoxStream<'static, Result<FromMds, Status>>) {
        let (messages, mut queue) = mpsc::unbounded_channel::<Result<Option<FromMds>, Status>>();
        let backlog_bytes = Arc::new(AtomicUsize::new(0));
        let outgoing = Self { messages, backlog_bytes: backlog_bytes.clone() };
        let sent = stream::poll_fn(move |context| {
            queue.poll_recv(context).map(|next| {
                let next = next.unwrap_or_else(|| Err(elsewhere())).transpose();
                if let Some(Ok(message)) = &next {
                    backlog_bytes.fetch_sub(message.encoded_len(), Ordering::Relaxed);
                }
                next
            })
        });
        (outgoing, sent.boxed())
    }

    /// Returns whether the client keeps up.
    pub fn send(&self, message: FromMds) -> bool {
        self.backlog_bytes.fetch_add(message.encoded_len(), Ordering::Relaxed) < BACKLOG_BYTES_MAX
            && self.messages.send(Ok(Some(message))).is_ok()
    }

    pub fn end(self, ending: Result<(), Status>) {
        let _ = self.messages.send(ending.map(|()| None)); // The client may have gone first.
    }
}

impl Service {
    async fn greet(
        &self,
        caller: &Identity,
        mut incoming: Streaming<ToMds>,
        outgoing: Outgoing,
    ) -> Result<(), Status> {
        let first = tokio::time::timeout(HELLO_TIMEOUT, incoming.message()).await;
        let mut items = first
            .map_err(|_| Status::deadline_exceeded("no `Hello` came"))??
            .unwrap_or_default()
            .items
            .into_iter();
        let Some(ClientItem { kind: Some(client_item::Kind::Hello(hello)) }) = items.next() else {
            return Err(Status::invalid_argument("a stream must begin with `Hello`"));
        };
        if !caller.may_use_namespace(Namespace(hello.namespace)) || !caller.may_use_volume(&hello.volume) {
            let denial = "this certificate does not cover that volume; ask for one that names it";
            return Err(Status::permission_denied(denial));
        }
        let door = self.shared.notices().doors.get(&hello.namespace).cloned();
        if let Some(door) = door.filter(|door| !door.is_closed()) {
            return door
                .try_send(Arrival { hello, rest: items.collect(), incoming, outgoing })
                .map_err(|_| elsewhere());
        }
        match Filesystem::find(&self.client, &hello.volume, hello.namespace).await {
            Ok((found, _)) if found.as_ref().is_none_or(|found| found.value.deleting) => {
                Err(gone(&hello.volume))
            }
            _ => Err(elsewhere()),
        }
    }
}

#[tonic::async_trait]
impl Metadata for Service {
    type SessionStream = BoxStream<'static, Result<FromMds, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<ToMds>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (caller, service) = (authorize(&request, Role::OBJECT_USERS)?, self.clone());
        let (outgoing, sent) = Outgoing::new();
        tokio::spawn(async move {
            if let Err(status) = service.greet(&caller, request.into_inner(), outgoing.clone()).await {
                outgoing.end(Err(status));
            }
        });
        Ok(Response::new(sent))
    }

    async fn get_counters(
        &self,
        request: Request<GetCountersRequest>,
    ) -> Result<Response<MdsCounters>, Status> {
        authorize(&request, COUNTER_READERS)?;
        let notices = self.shared.notices();
        Ok(Response::new(MdsCounters {
            counters: self.shared.counters.all().collect(),
            volumes: notices.loads.clone(),
            incarnation: self.shared.incarnation,
            cut_off: notices.reached_monitors.elapsed() > CUT_OFF_AFTER,
        }))
    }
}

fn elsewhere() -> Status {
    Status::unavailable("this server does not serve the volume now; read its location again")
}
