//! The streams between this OSD and its peers: one for each lane, opened by the OSD with the lower id.
//!
//! Appends and acknowledgements in both directions share a stream, so they share its writes too.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_model::limits::PEER_MESSAGE_BYTES_MAX;
use cuttle_model::{BootCount, ClusterMap, Osd, OsdId, StoreId};
use cuttle_proto::v1::peers_client::PeersClient;
use cuttle_proto::v1::{self};
use cuttle_replication::Lane;
use cuttle_transport::{Role, Transport};
use futures::stream::BoxStream;
use futures::{StreamExt, future, stream};
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;
use tonic::metadata::MetadataMap;

use crate::outbox::Outbox;
use crate::shard::Event;

const LANES: [Lane; 3] = [Lane::Heartbeat, Lane::Data, Lane::Recovery];
/// Past this, messages for a peer are dropped. The protocol sends again whatever still matters.
const BACKLOG_BYTES_MAX: usize = 128 << 20;
/// Messages kept while a link is being opened, which spares them a timeout.
const PARKED_BYTES_MAX: usize = 1 << 20;
/// The pause between tries to open a link doubles from the first to the longest.
const REDIAL_PAUSES: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(500)];

/// The far end of a link.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct End {
    pub osd: OsdId,
    pub boot: BootCount,
    pub lane: Lane,
}

pub struct Opened {
    pub end: End,
    pub outbox: Outbox<v1::Envelope>,
    pub incoming: Streaming<v1::Envelope>,
}

#[expect(clippy::large_enum_variant, reason = "the large variant is the common one")]
pub enum Received {
    Message(v1::Envelope),
    Closed(End, Serial),
}

/// Tells a stream from a later one to the same end.
#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub struct Serial(u64);

pub struct Links {
    transport: Transport,
    events: mpsc::Sender<Event>,
    me: Option<(OsdId, BootCount)>,
    links: BTreeMap<End, Link>,
    last_serial: Serial,
    pub sent_bytes: u64,
}

#[derive(Default)]
struct Link {
    open: Option<(Serial, Outbox<v1::Envelope>)>,
    parked: Vec<v1::Envelope>,
    parked_bytes: usize,
    dialer: Option<AbortOnDropHandle<()>>,
}

impl Links {
    pub fn new(transport: Transport, events: mpsc::Sender<Event>) -> Self {
        Self {
            transport,
            events,
            me: None,
            links: BTreeMap::new(),
            last_serial: Serial::default(),
            sent_bytes: 0,
        }
    }

    /// A link lasts as long as its peer's boot, even with no PG in common: closing it would look like death.
    pub fn follow(
        &mut self,
        me: Option<(OsdId, BootCount)>,
        peers: impl Iterator<Item = OsdId>,
        map: &ClusterMap,
    ) {
        let rebooted = std::mem::replace(&mut self.me, me) != me;
        self.links.retain(|end, link| {
            let is_current = map.osds.get(&end.osd).is_some_and(|osd| osd.up && osd.boot == end.boot);
            // The dialer decides. It may have a newer map than ours.
            if link.dialer.is_some() { is_current && !rebooted } else { is_current || link.open.is_some() }
        });
        let Some(me) = me else { return };
        for osd in peers.filter(|&osd| osd > me.0) {
            let Some(entry) = map.osds.get(&osd) else { continue };
            for end in LANES.map(|lane| End { osd, boot: entry.boot, lane }) {
                self.links.entry(end).or_default().dialer.get_or_insert_with(|| {
                    let dial = dial(self.transport.clone(), self.events.clone(), me, end, entry.clone());
                    AbortOnDropHandle::new(tokio::spawn(dial))
                });
            }
        }
    }

    /// Starts to send on a stream, and returns what arrives on it.
    pub fn open(&mut self, opened: Opened) -> BoxStream<'static, Received> {
        let Opened { end, outbox, incoming } = opened;
        self.last_serial.0 += 1;
        let (serial, link) = (self.last_serial, self.links.entry(end).or_default());
        link.parked_bytes = 0;
        for envelope in link.parked.drain(..) {
            outbox.push(envelope, 0);
        }
        link.open = Some((serial, outbox));
        let messages = incoming.scan((), move |(), message| {
            future::ready(message.ok().filter(|message| message.from == end.osd.0))
        });
        messages.map(Received::Message).chain(stream::iter([Received::Closed(end, serial)])).boxed()
    }

    /// Returns whether that was the stream in use.
    pub fn close(&mut self, end: End, serial: Serial) -> bool {
        self.links.get_mut(&end).is_some_and(|link| link.open.take_if(|(open, _)| *open == serial).is_some())
    }

    pub fn send(&mut self, osd: OsdId, lane: Lane, envelope: v1::Envelope) {
        let link = self.links.entry(End { osd, boot: BootCount(envelope.to_boot), lane }).or_default();
        let bytes = envelope.encoded_len();
        match &link.open {
            Some((_, outbox)) if outbox.bytes() < BACKLOG_BYTES_MAX => {
                self.sent_bytes += bytes as u64;
                outbox.push(envelope, bytes);
            }
            None if link.parked_bytes + bytes <= PARKED_BYTES_MAX => {
                link.parked_bytes += bytes;
                link.parked.push(envelope);
            }
            _ => {}
        }
    }
}

/// Keeps one link open.
async fn dial(
    transport: Transport,
    events: mpsc::Sender<Event>,
    me: (OsdId, BootCount),
    end: End,
    peer: Osd,
) {
    let mut pause = REDIAL_PAUSES[0];
    loop {
        match transport.connect(&peer.peer_address, Role::Osd).await {
            Ok(channel) => {
                let ((outbox, sending), (alive, ended)) = (Outbox::new(), oneshot::channel::<()>());
                let mut request = tonic::Request::new(sending.map(move |envelope| {
                    let _alive = &alive; // Dropped with the stream.
                    envelope
                }));
                *request.metadata_mut() = greeting(End { osd: me.0, boot: me.1, lane: end.lane }, peer.store);
                let mut stub = PeersClient::new(channel).max_decoding_message_size(PEER_MESSAGE_BYTES_MAX);
                match stub.link(request).await {
                    Ok(response) => {
                        let opened = Opened { end, outbox, incoming: response.into_inner() };
                        events.send(Event::Link(Box::new(opened))).await.ok();
                        ended.await.ok();
                        pause = REDIAL_PAUSES[0];
                    }
                    Err(status) => tracing::debug!(osd = %end.osd, %status, "a peer refused a link"),
                }
            }
            Err(error) if error.is_refused() && end.lane == Lane::Heartbeat => {
                drop(events.send(Event::Refused(end)).await)
            }
            Err(error) => tracing::debug!(osd = %end.osd, %error, "cannot reach a peer"),
        }
        tokio::time::sleep(pause).await;
        pause = REDIAL_PAUSES[1].min(pause * 2);
    }
}

fn greeting(from: End, store: StoreId) -> MetadataMap {
    let mut metadata = MetadataMap::new();
    metadata.insert("cuttle-osd", from.osd.0.into());
    metadata.insert("cuttle-boot", from.boot.0.into());
    metadata.insert("cuttle-lane", (from.lane as u32).into());
    metadata.insert("cuttle-store", store.to_string().parse().expect("a UUID is a valid header"));
    metadata
}

/// Who opens a link, and the store that it expects.
pub fn parse_greeting(metadata: &MetadataMap) -> Option<(End, StoreId)> {
    let field = |name: &str| metadata.get(name)?.to_str().ok();
    let lane = *LANES.get(field("cuttle-lane")?.parse::<usize>().ok()?)?;
    let end =
        End { osd: field("cuttle-osd")?.parse().ok()?, boot: field("cuttle-boot")?.parse().ok()?, lane };
    Some((end, field("cuttle-store")?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greeting_is_read_back_and_a_partial_one_is_refused() {
        let store = StoreId(uuid::Uuid::from_u128(9));
        for lane in LANES {
            let end = End { osd: OsdId(3), boot: BootCount(7), lane };
            let mut metadata = greeting(end, store);
            assert_eq!(parse_greeting(&metadata), Some((end, store)));
            metadata.remove("cuttle-boot");
            assert_eq!(parse_greeting(&metadata), None);
        }
    }
}
