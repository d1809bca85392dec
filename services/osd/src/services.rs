//! The gRPC services. Each checks its caller, and hands the stream to the shard.

use std::pin::Pin;

use cuttle_model::StoreId;
use cuttle_model::limits::{CLIENT_MESSAGE_BYTES_MAX, PEER_MESSAGE_BYTES_MAX};
use cuttle_proto::v1::objects_server::{Objects, ObjectsServer};
use cuttle_proto::v1::peers_server::{Peers, PeersServer};
use cuttle_proto::v1::{self};
use cuttle_replication::Access;
use cuttle_transport::{Role, Routes, authorize};
use futures::{Stream, StreamExt};
use tokio::sync::mpsc;
use tonic::{Request, Response, Status, Streaming};

use crate::links::{self, Opened};
use crate::outbox::{Outbox, Sending};
use crate::shard::Event;

type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

#[derive(Clone)]
struct Services {
    store: StoreId,
    events: mpsc::Sender<Event>,
}

pub fn routes(store: StoreId, events: mpsc::Sender<Event>) -> Routes {
    let services = Services { store, events };
    Routes::new(ObjectsServer::new(services.clone()).max_decoding_message_size(CLIENT_MESSAGE_BYTES_MAX))
        .add_service(PeersServer::new(services).max_decoding_message_size(PEER_MESSAGE_BYTES_MAX))
}

impl Services {
    async fn hand_over<T: Send + 'static>(
        &self,
        event: Event,
        sending: Sending<T>,
    ) -> Result<Response<Replies<T>>, Status> {
        self.events.send(event).await.map_err(|_| Status::unavailable("this OSD is stopping"))?;
        Ok(Response::new(sending.map(Ok).boxed()))
    }
}

#[tonic::async_trait]
impl Objects for Services {
    type ExchangeStream = Replies<v1::Reply>;

    async fn exchange(
        &self,
        request: Request<Streaming<v1::Request>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let caller = authorize(&request, Role::OBJECT_USERS)?;
        let access = match caller.role {
            Role::Client => {
                Access::Namespaces(caller.volumes.iter().map(|volume| volume.namespace).collect())
            }
            _ => Access::Everything,
        };
        let (replies, sending) = Outbox::new();
        self.hand_over(Event::Client { access, requests: Box::new(request.into_inner()), replies }, sending)
            .await
    }
}

#[tonic::async_trait]
impl Peers for Services {
    type LinkStream = Replies<v1::Envelope>;

    async fn link(
        &self,
        request: Request<Streaming<v1::Envelope>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        authorize(&request, &[Role::Osd])?;
        let (end, expected) = links::parse_greeting(request.metadata())
            .ok_or_else(|| Status::invalid_argument("a link must name its OSD, boot, lane and store"))?;
        if expected != self.store {
            return Err(Status::not_found("another OSD has this address now"));
        }
        let (outbox, sending) = Outbox::new();
        self.hand_over(Event::Link(Box::new(Opened { end, outbox, incoming: request.into_inner() })), sending)
            .await
    }
}
