//! Leader election on a Lease that is written only when it changes hands.
//!
//! The leader confirms its place by reading the Lease, and a rival judges it by its pod, which the
//! kubelet and the node controller already watch. So an idle operator writes nothing.
//!
//! Invariant: a leader stops within `TERM` of the start of its last read that showed it as the holder,
//! and whoever takes the Lease from another waits longer than that before it acts.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const LEASE: &str = "cuttle-operator";
const POLL: Duration = Duration::from_secs(3);
const TERM: Duration = Duration::from_secs(10);
/// How long a holder's pod may be unready, as it is while it starts.
const PATIENCE: Duration = Duration::from_secs(15);

pub struct Election {
    leases: Api<Lease>,
    pods: Api<Pod>,
    /// The name of this pod.
    identity: String,
}

impl Election {
    pub fn new(client: &Client, namespace: &str, identity: String) -> Self {
        let (leases, pods) =
            (Api::namespaced(client.clone(), namespace), Api::namespaced(client.clone(), namespace));
        Self { leases, pods, identity }
    }

    /// Returns once this process leads, with the time at which that was last confirmed.
    pub async fn win(&self) -> Instant {
        let mut holder_seen_ready = Instant::now();
        loop {
            let began = Instant::now();
            match timeout(TERM, self.contend(&mut holder_seen_ready)).await {
                Ok(Ok(None)) => return began,
                Ok(Ok(Some(wait))) => sleep(wait).await,
                Ok(Err(error)) => {
                    tracing::warn!("cannot contend for the Lease {LEASE}: {error}");
                    sleep(POLL).await;
                }
                Err(_) => tracing::warn!("the API server does not answer for the Lease {LEASE}"),
            }
        }
    }

    /// Returns when this process must stop acting.
    pub async fn lost(&self, mut confirmed: Instant) {
        loop {
            let confirm = async {
                sleep(POLL).await;
                (Instant::now(), self.leases.get_opt(LEASE).await)
            };
            match timeout_at(confirmed + TERM, confirm).await {
                Ok((began, Ok(Some(lease)))) if holder(&lease) == Some(&self.identity) => confirmed = began,
                Ok((_, Err(error))) => tracing::warn!("cannot read the Lease {LEASE}: {error}"),
                Ok((_, Ok(_))) | Err(_) => return,
            }
        }
    }

    /// Lets a successor start at once. The caller has stopped acting.
    pub async fn resign(&self) -> kube::Result<()> {
        match self.leases.get_opt(LEASE).await? {
            Some(lease) if holder(&lease) == Some(&self.identity) => self.hand(lease, None).await,
            _ => Ok(()),
        }
    }

    /// One round. Gives the time to wait before the next, or `None` if this process leads.
    async fn contend(&self, holder_seen_ready: &mut Instant) -> kube::Result<Option<Duration>> {
        let Some(lease) = self.leases.get_opt(LEASE).await? else {
            let metadata = ObjectMeta { name: Some(LEASE.into()), ..ObjectMeta::default() };
            self.leases.create(&PostParams::default(), &Lease { metadata, spec: None }).await?;
            return Ok(Some(Duration::ZERO));
        };
        let wait = match holder(&lease) {
            Some(holder) if *holder == self.identity => return Ok(None),
            Some(holder) => {
                let pod = self.pods.get_opt(holder).await?;
                if pod.as_ref().is_some_and(is_ready) {
                    *holder_seen_ready = Instant::now();
                }
                // One that is being deleted is not starting.
                let may_start =
                    pod.is_some_and(|pod| is_ready(&pod) || pod.metadata.deletion_timestamp.is_none());
                if may_start && holder_seen_ready.elapsed() < PATIENCE {
                    return Ok(Some(POLL));
                }
                tracing::info!("taking over from {holder}");
                TERM + POLL
            }
            None => Duration::ZERO,
        };
        self.hand(lease, Some(self.identity.clone())).await?;
        Ok(Some(wait))
    }

    /// A compare-and-swap, by the resource version in `lease`.
    async fn hand(&self, mut lease: Lease, to: Option<String>) -> kube::Result<()> {
        let acquire_time = to.is_some().then(|| MicroTime(Timestamp::now()));
        lease.spec = Some(LeaseSpec { holder_identity: to, acquire_time, ..LeaseSpec::default() });
        self.leases.replace(LEASE, &PostParams::default(), &lease).await.map(drop)
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    conditions.any(|condition| condition.type_ == "Ready" && condition.status == "True")
}
