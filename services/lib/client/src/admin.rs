//! Administration. Each call draws its own request id, so it takes effect once however often it is
//! retried. When one returns, the client's map shows its change.

use bytes::Bytes;
use cuttle_model::{Epoch, MonId, OsdId, PoolId};
use cuttle_proto::v1;

use crate::{Client, MonitorError};

/// Sends a request to the leader by the stub's method of that name.
macro_rules! call {
    ($client:expr, $method:ident, $request:expr) => {{
        let request = $request;
        $client.monitors.call(move |mut stub| {
            let request = Clone::clone(&request);
            async move { stub.$method(request).await.map(tonic::Response::into_inner) }
        })
    }};
}
pub(crate) use call;

pub fn request_id() -> Bytes {
    Bytes::from_owner(rand::random::<[u8; 16]>())
}

impl Client {
    /// Health, capacity, and the state of every monitor, OSD and pool.
    pub async fn status(&self) -> Result<v1::ClusterStatus, MonitorError> {
        call!(self, get_status, v1::GetStatusRequest {}).await
    }

    /// How busy clients keep each OSD and namespace now. With `history_after`, in seconds since 1970, also the
    /// samples of the whole cluster since then.
    pub async fn traffic(&self, history_after: Option<u64>) -> Result<v1::ClusterTraffic, MonitorError> {
        call!(self, get_traffic, v1::GetTrafficRequest { history_after }).await
    }

    /// Leave `request_id` empty.
    pub async fn create_pool(&self, pool: v1::CreatePoolRequest) -> Result<PoolId, MonitorError> {
        let reply =
            call!(self, create_pool, v1::CreatePoolRequest { request_id: request_id(), ..pool }).await?;
        self.catch_up(reply.map_epoch).await?;
        Ok(PoolId(reply.pool))
    }

    /// Changes the fields that are set. Leave `request_id` empty.
    pub async fn update_pool(&self, update: v1::UpdatePoolRequest) -> Result<(), MonitorError> {
        let request = v1::UpdatePoolRequest { request_id: request_id(), ..update };
        self.catch_up(call!(self, update_pool, request).await?.map_epoch).await
    }

    /// Erases a pool's objects. It is refused while the pool has volumes.
    pub async fn delete_pool(&self, name: &str) -> Result<(), MonitorError> {
        let request = v1::DeletePoolRequest { request_id: request_id(), name: name.into() };
        self.catch_up(call!(self, delete_pool, request).await?.map_epoch).await
    }

    /// Starts a deep scrub. It is done when the status shows no `pgs_to_scrub` for the pool.
    pub async fn scrub_pool(&self, name: &str) -> Result<(), MonitorError> {
        let request = v1::ScrubPoolRequest { request_id: request_id(), name: name.into() };
        self.catch_up(call!(self, scrub_pool, request).await?.map_epoch).await
    }

    /// Marks an OSD out or in, or sets its weight. Leave `request_id` empty.
    pub async fn update_osd(&self, update: v1::UpdateOsdRequest) -> Result<(), MonitorError> {
        let request = v1::UpdateOsdRequest { request_id: request_id(), ..update };
        self.catch_up(call!(self, update_osd, request).await?.map_epoch).await
    }

    /// Drains an OSD, and forgets it once it holds nothing. Returns how many PGs it still holds; call it
    /// until that is 0.
    pub async fn remove_osd(&self, osd: OsdId) -> Result<u32, MonitorError> {
        let reply =
            call!(self, remove_osd, v1::RemoveOsdRequest { request_id: request_id(), osd: osd.0 }).await?;
        self.catch_up(reply.map_epoch).await?;
        Ok(reply.pgs_left)
    }

    /// Gives up the copies on an OSD that is gone, and reports what may be lost by that. A dry run only
    /// reports.
    pub async fn lose_osd(&self, osd: OsdId, dry_run: bool) -> Result<v1::LoseOsdReply, MonitorError> {
        let request = v1::LoseOsdRequest { request_id: request_id(), osd: osd.0, dry_run };
        let reply = call!(self, lose_osd, request).await?;
        self.catch_up(reply.map_epoch).await?;
        Ok(reply)
    }

    /// Changes the settings that are set, and returns them all.
    pub async fn update_settings(
        &self,
        update: v1::UpdateSettingsRequest,
    ) -> Result<v1::Settings, MonitorError> {
        call!(self, update_settings, update).await
    }

    pub async fn list_monitors(&self) -> Result<Vec<v1::MonitorStatus>, MonitorError> {
        Ok(call!(self, list_monitors, v1::ListMonitorsRequest {}).await?.monitors)
    }

    /// Admits the monitor that runs at `address`, and returns them all.
    pub async fn add_monitor(&self, address: &str) -> Result<Vec<v1::MonitorStatus>, MonitorError> {
        Ok(call!(self, add_monitor, v1::AddMonitorRequest { address: address.into() }).await?.monitors)
    }

    /// Returns the rest. It is refused if they would have no quorum.
    pub async fn remove_monitor(&self, monitor: MonId) -> Result<Vec<v1::MonitorStatus>, MonitorError> {
        Ok(call!(self, remove_monitor, v1::RemoveMonitorRequest { id: monitor.0 }).await?.monitors)
    }

    pub(crate) async fn catch_up(&self, epoch: u64) -> Result<(), MonitorError> {
        self.map_at(Epoch(epoch)).await.map(drop)
    }
}
