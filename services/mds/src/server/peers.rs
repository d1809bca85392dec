//! Finds out which other servers are alive, and how busy, by asking them.
//!
//! A wrong guess costs a needless takeover and no data, since taking a volume fences whoever had it.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_client::{Client, MonitorError};
use cuttle_proto::fs::metadata_client::MetadataClient;
use cuttle_proto::fs::{GetCountersRequest, MdsCounters};
use cuttle_transport::{Channel, Role};
use futures::future::join_all;

use super::records::registrations;
use crate::stored::Registration;

/// Each round of silence adds 1, so a frozen server is dead after four; a refused one after two.
const DOUBT_OF_THE_DEAD: u32 = 4;
const DOUBT_OF_REFUSAL: u32 = 2;
/// Its record is then deleted. A server that is alive after all makes it again.
const DOUBT_OF_THE_FORGOTTEN: u32 = 60;
const LIST_TIMEOUT: Duration = Duration::from_secs(3);

/// A metadata server, as of one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerInfo {
    pub name: String,
    pub address: String,
    /// Nothing if it does not answer.
    pub report: Option<MdsCounters>,
}

pub struct Peer {
    pub registration: Registration,
    pub report: MdsCounters,
    stub: MetadataClient<Channel>,
    doubt: u32,
}

/// By incarnation.
#[derive(Default)]
pub struct Peers(pub BTreeMap<u64, Peer>);

/// The servers of a cluster, by name. One that has died is listed for up to half a minute.
pub async fn servers(client: &Client) -> Result<Vec<ServerInfo>, MonitorError> {
    let mut peers = Peers::default();
    peers.update(client, registrations(client).await?);
    peers.probe(LIST_TIMEOUT).await;
    let describe = |Peer { registration: Registration { incarnation, name, address }, report, .. }| {
        ServerInfo { name, address, report: Some(report).filter(|it| it.incarnation == incarnation) }
    };
    let mut servers: Vec<_> = peers.0.into_values().map(describe).collect();
    servers.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(servers)
}

impl Peers {
    pub fn update(&mut self, client: &Client, registrations: Vec<Registration>) {
        let mut old = std::mem::take(&mut self.0);
        for registration in registrations {
            let incarnation = registration.incarnation;
            let peer = old.remove(&incarnation).unwrap_or_else(|| {
                let stub =
                    MetadataClient::new(client.transport().connect_lazily(&registration.address, Role::Mds));
                Peer { registration, report: MdsCounters::default(), stub, doubt: 0 }
            });
            self.0.insert(incarnation, peer);
        }
    }

    pub async fn probe(&mut self, timeout: Duration) {
        join_all(self.0.values_mut().map(|peer| peer.probe(timeout))).await;
    }
}

impl Peer {
    pub fn is_alive(&self) -> bool {
        self.doubt < DOUBT_OF_THE_DEAD
    }

    pub fn is_forgotten(&self) -> bool {
        self.doubt >= DOUBT_OF_THE_FORGOTTEN
    }

    async fn probe(&mut self, timeout: Duration) {
        let added = match tokio::time::timeout(timeout, self.stub.get_counters(GetCountersRequest {})).await {
            Err(_) => 1,
            Ok(Err(_)) => DOUBT_OF_REFUSAL,
            // Another server has its address now.
            Ok(Ok(reply)) if reply.get_ref().incarnation != self.registration.incarnation => {
                DOUBT_OF_THE_FORGOTTEN
            }
            Ok(Ok(reply)) => {
                self.report = reply.into_inner();
                self.doubt *= u32::from(self.report.cut_off);
                self.report.cut_off.into()
            }
        };
        self.doubt = self.doubt.saturating_add(added);
    }
}
