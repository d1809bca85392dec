//! The `Monitor` service. Every call checks its caller's role before anything else.

mod formats;
mod heartbeat;
mod scope;
mod subscribe;

use std::sync::Arc;
use std::time::Duration;

use cuttle_model::MonId;
use cuttle_proto::v1::boot_reply::Outcome;
use cuttle_proto::v1::monitor_server::{Monitor, MonitorServer};
use cuttle_proto::{LEADER_METADATA, v1};
use cuttle_transport::{Role, authorize};
use futures::stream::BoxStream;
use tonic::{Request, Response, Status, Streaming};

use crate::lead::{Lead, Leads};
use crate::leader::warn_of_monitors;
use crate::raft::{Consensus, MemberError, Published};
use crate::state::{Command, Reply};

/// Holds the largest transaction, and the reports of an OSD with many volumes.
const REQUEST_BYTES_MAX: usize = 16 << 20;
const HOLDINGS_MAX: usize = 4096;
/// How long a call waits for an election to end, before its caller is sent elsewhere.
const ELECTION_WAIT: Duration = Duration::from_millis(500);
/// A waiting OSD asks again this soon, since a PG may come to need it.
const BOOT_WAIT_MAX: Duration = Duration::from_secs(1);

const ADMINS: &[Role] = &[Role::Admin];
const OSDS: &[Role] = &[Role::Osd];
const RECORD_USERS: &[Role] =
    &[Role::Mon, Role::Mds, Role::Gateway, Role::Auth, Role::Node, Role::Admin, Role::Client];
const STATUS_READERS: &[Role] =
    &[Role::Mon, Role::Osd, Role::Mds, Role::Gateway, Role::Auth, Role::Node, Role::Admin];

type Answer<T> = Result<Response<T>, Status>;

pub struct Service {
    consensus: Arc<Consensus>,
    leads: Leads,
}

pub fn server(consensus: Arc<Consensus>, leads: Leads) -> MonitorServer<Service> {
    MonitorServer::new(Service { consensus, leads }).max_decoding_message_size(REQUEST_BYTES_MAX)
}

/// Sends the caller to the leader, if it is known.
fn redirect(consensus: &Consensus) -> Status {
    let Some(leader) = consensus.other_leader() else {
        return Status::unavailable("this monitor is not in a quorum; check that most monitors are running");
    };
    let mut status = Status::unavailable(format!("this monitor does not lead; ask {leader}"));
    if let Ok(leader) = leader.parse() {
        status.metadata_mut().insert(LEADER_METADATA, leader);
    }
    status
}

/// Takes the one kind of reply that a command gets.
macro_rules! expect {
    ($kind:ident, $reply:expr) => {
        match $reply {
            Reply::$kind(reply) => Ok(Response::new(reply)),
            _ => Err(Status::invalid_argument("this request id was used for another call; draw a new one")),
        }
    };
}

impl Service {
    async fn lead(&self) -> Result<Arc<Lead>, Status> {
        let (mut leads, mut leader) = (self.leads.clone(), self.consensus.leader());
        let elected = async {
            tokio::select! {
                lead = leads.wait_for(Option::is_some) => lead.ok().and_then(|lead| lead.clone()),
                _ = leader.wait_for(|leader| leader.as_ref().is_some_and(|leader| !leader.is_self)) => None,
            }
        };
        let lead = tokio::time::timeout(ELECTION_WAIT, elected).await;
        lead.ok().flatten().ok_or_else(|| redirect(&self.consensus))
    }

    /// The state, with every command that has been answered so far.
    async fn read(&self) -> Result<(Arc<Lead>, Arc<Published>), Status> {
        let lead = self.lead().await?;
        self.consensus.catch_up().await.map_err(|_| redirect(&self.consensus))?;
        Ok((lead, self.consensus.latest()))
    }

    async fn commit(&self, command: Command) -> Result<Reply, Status> {
        self.lead().await?;
        Ok(self.consensus.commit(command).await.map_err(|_| redirect(&self.consensus))??)
    }

    async fn run<T>(
        &self,
        roles: &[Role],
        request: Request<T>,
        command: fn(T) -> Command,
    ) -> Result<Reply, Status> {
        authorize(&request, roles)?;
        self.commit(command(request.into_inner())).await
    }

    fn monitors_after(&self, change: Result<(), MemberError>) -> Answer<v1::MonitorList> {
        match change {
            Ok(()) => Ok(Response::new(v1::MonitorList { monitors: self.consensus.monitors() })),
            Err(MemberError::NotLeader) => Err(redirect(&self.consensus)),
            Err(error) => Err(Status::failed_precondition(error.to_string())),
        }
    }
}

#[tonic::async_trait]
impl Monitor for Service {
    type SubscribeStream = BoxStream<'static, Result<v1::MapUpdate, Status>>;
    type HeartbeatStream = BoxStream<'static, Result<v1::BeatReply, Status>>;

    async fn subscribe(&self, request: Request<v1::SubscribeRequest>) -> Answer<Self::SubscribeStream> {
        authorize(&request, Role::ALL)?;
        // A monitor that is just starting would otherwise send an old map, or none.
        let _ = tokio::time::timeout(ELECTION_WAIT, self.consensus.leader().wait_for(Option::is_some)).await;
        Ok(Response::new(subscribe::updates(&self.consensus, request.get_ref().epoch)))
    }

    async fn boot(&self, request: Request<v1::BootRequest>) -> Answer<v1::BootReply> {
        authorize(&request, OSDS)?;
        let (lead, boot) = (self.lead().await?, request.into_inner());
        formats::check_boot(&self.consensus.latest().state, &boot)?;
        let delay = lead.leader.lock().await.boot_delay(lead.now(), &self.consensus.latest().state, &boot);
        if let Some(delay) = delay {
            let outcome = Outcome::WaitMilliseconds(delay.min(BOOT_WAIT_MAX).as_millis() as u64 + 1);
            return Ok(Response::new(v1::BootReply { outcome: Some(outcome) }));
        }
        let address = boot.address.clone();
        let reply = self.commit(Command::Boot(boot)).await?;
        if let Reply::Boot(v1::BootReply { outcome: Some(Outcome::Booted(booted)) }) = reply {
            tracing::info!(address, epoch = booted.map_epoch, "osd.{} is up", booted.osd);
        }
        expect!(Boot, reply)
    }

    async fn heartbeat(&self, request: Request<Streaming<v1::Beat>>) -> Answer<Self::HeartbeatStream> {
        authorize(&request, OSDS)?;
        let lead = self.lead().await?;
        Ok(Response::new(heartbeat::answer(
            self.consensus.clone(),
            self.leads.clone(),
            lead,
            request.into_inner(),
        )))
    }

    async fn propose(&self, request: Request<v1::ProposeRequest>) -> Answer<v1::Committed> {
        expect!(Committed, self.run(OSDS, request, Command::Propose).await?)
    }

    async fn leave(&self, request: Request<v1::LeaveRequest>) -> Answer<v1::Committed> {
        expect!(Committed, self.run(OSDS, request, Command::Leave).await?)
    }

    async fn get_record(&self, request: Request<v1::GetRecordRequest>) -> Answer<v1::GetRecordReply> {
        let caller = authorize(&request, RECORD_USERS)?;
        let (_, latest) = self.read().await?;
        let key = &request.get_ref().key;
        scope::check(&caller, &latest.state, key)?;
        let record = latest.state.record(key).cloned();
        Ok(Response::new(v1::GetRecordReply { record, map_epoch: latest.state.map().epoch.0 }))
    }

    async fn list_records(&self, request: Request<v1::ListRecordsRequest>) -> Answer<v1::ListRecordsReply> {
        let caller = authorize(&request, RECORD_USERS)?;
        let (_, latest) = self.read().await?;
        let visible = |record: &v1::Record| scope::allows(&caller, &latest.state, &record.key);
        Ok(Response::new(latest.state.list_records(request.get_ref(), visible)))
    }

    async fn transact(&self, request: Request<v1::TransactRequest>) -> Answer<v1::TransactReply> {
        let caller = authorize(&request, RECORD_USERS)?;
        let mut transaction = request.into_inner();
        scope::check_accounts(&caller, &transaction)?;
        if caller.role != Role::Client {
            return expect!(Transact, self.commit(Command::Transact(transaction)).await?);
        }
        let (_, latest) = self.read().await?;
        scope::confine(&caller, &latest.state, &mut transaction)?;
        expect!(Transact, self.commit(Command::ScopedTransact(transaction)).await?)
    }

    async fn get_usage(&self, request: Request<v1::GetUsageRequest>) -> Answer<v1::GetUsageReply> {
        let caller = authorize(&request, RECORD_USERS)?;
        let holdings = &request.get_ref().holdings;
        if holdings.len() > HOLDINGS_MAX {
            return Err(Status::invalid_argument(format!(
                "too many namespaces; ask for {HOLDINGS_MAX} at a time"
            )));
        }
        holdings.iter().try_for_each(|&holding| scope::check_holding(&caller, holding))?;
        let lead = self.lead().await?;
        let usages = lead.leader.lock().await.usages(&self.consensus.latest().state, holdings);
        Ok(Response::new(v1::GetUsageReply { usages }))
    }

    async fn get_status(&self, request: Request<v1::GetStatusRequest>) -> Answer<v1::ClusterStatus> {
        authorize(&request, STATUS_READERS)?;
        let (lead, _) = self.read().await?;
        let mut status = lead.leader.lock().await.status(lead.now(), &self.consensus.latest().state);
        status.monitors = self.consensus.monitors();
        warn_of_monitors(&mut status);
        Ok(Response::new(status))
    }

    async fn get_traffic(&self, request: Request<v1::GetTrafficRequest>) -> Answer<v1::ClusterTraffic> {
        authorize(&request, STATUS_READERS)?;
        let lead = self.lead().await?;
        let traffic = lead.leader.lock().await.traffic(&self.consensus.latest().state, request.get_ref());
        let clock_milliseconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        Ok(Response::new(v1::ClusterTraffic { clock_milliseconds, ..traffic }))
    }

    async fn create_pool(&self, request: Request<v1::CreatePoolRequest>) -> Answer<v1::CreatePoolReply> {
        authorize(&request, ADMINS)?;
        self.read().await?;
        let pool = request.into_inner();
        let is_erasure = matches!(pool.redundancy, Some(v1::create_pool_request::Redundancy::Erasure(_)));
        formats::check_pool(&self.consensus, is_erasure, &pool.compression).await?;
        expect!(CreatePool, self.commit(Command::CreatePool(pool)).await?)
    }

    async fn update_pool(&self, request: Request<v1::UpdatePoolRequest>) -> Answer<v1::Committed> {
        authorize(&request, ADMINS)?;
        self.read().await?;
        let update = request.into_inner();
        formats::check_pool(&self.consensus, false, update.compression()).await?;
        expect!(Committed, self.commit(Command::UpdatePool(update)).await?)
    }

    async fn delete_pool(&self, request: Request<v1::DeletePoolRequest>) -> Answer<v1::Committed> {
        expect!(Committed, self.run(ADMINS, request, Command::DeletePool).await?)
    }

    async fn scrub_pool(&self, request: Request<v1::ScrubPoolRequest>) -> Answer<v1::Committed> {
        expect!(Committed, self.run(ADMINS, request, Command::ScrubPool).await?)
    }

    async fn update_osd(&self, request: Request<v1::UpdateOsdRequest>) -> Answer<v1::Committed> {
        expect!(Committed, self.run(ADMINS, request, Command::UpdateOsd).await?)
    }

    async fn remove_osd(&self, request: Request<v1::RemoveOsdRequest>) -> Answer<v1::RemoveOsdReply> {
        expect!(RemoveOsd, self.run(ADMINS, request, Command::RemoveOsd).await?)
    }

    async fn lose_osd(&self, request: Request<v1::LoseOsdRequest>) -> Answer<v1::LoseOsdReply> {
        expect!(LoseOsd, self.run(ADMINS, request, Command::LoseOsd).await?)
    }

    async fn update_settings(&self, request: Request<v1::UpdateSettingsRequest>) -> Answer<v1::Settings> {
        authorize(&request, ADMINS)?;
        if *request.get_ref() == v1::UpdateSettingsRequest::default() {
            return Ok(Response::new(self.read().await?.1.state.settings()));
        }
        expect!(Settings, self.commit(Command::UpdateSettings(request.into_inner())).await?)
    }

    async fn list_monitors(&self, request: Request<v1::ListMonitorsRequest>) -> Answer<v1::MonitorList> {
        authorize(&request, ADMINS)?;
        self.read().await?;
        self.monitors_after(Ok(()))
    }

    async fn add_monitor(&self, request: Request<v1::AddMonitorRequest>) -> Answer<v1::MonitorList> {
        authorize(&request, ADMINS)?;
        self.lead().await?;
        self.monitors_after(self.consensus.admit(&request.get_ref().address).await)
    }

    async fn remove_monitor(&self, request: Request<v1::RemoveMonitorRequest>) -> Answer<v1::MonitorList> {
        authorize(&request, ADMINS)?;
        self.lead().await?;
        self.monitors_after(self.consensus.remove(MonId(request.get_ref().id)).await)
    }
}
