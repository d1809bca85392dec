//! The monitors' small replicated records, on which volumes are built. Reads are linearizable.

use cuttle_proto::v1;

use crate::admin::{call, request_id};
use crate::{Client, MonitorError};

/// The monitors' limit on one request for usage.
const HOLDINGS_MAX: usize = 4096;

impl Client {
    pub async fn get_record(&self, key: &str) -> Result<v1::GetRecordReply, MonitorError> {
        call!(self, get_record, v1::GetRecordRequest { key: key.into() }).await
    }

    /// Every record whose key starts with `prefix`, in order. The client's map is then at least as new.
    pub async fn list_records(&self, prefix: &str) -> Result<Vec<v1::Record>, MonitorError> {
        let mut records: Vec<v1::Record> = Vec::new();
        loop {
            let after = records.last().map(|last| last.key.clone()).unwrap_or_default();
            let page =
                call!(self, list_records, v1::ListRecordsRequest { prefix: prefix.into(), after, limit: 0 })
                    .await?;
            let is_last = !page.more || page.records.is_empty();
            records.extend(page.records);
            if is_last {
                self.catch_up(page.map_epoch).await?;
                return Ok(records);
            }
        }
    }

    /// Makes all the changes if all the conditions hold, or none. The client's map then shows the
    /// generations that were opened and fenced.
    pub async fn transact(
        &self,
        conditions: Vec<v1::RecordCondition>,
        changes: Vec<v1::RecordChange>,
    ) -> Result<v1::TransactReply, MonitorError> {
        let reply =
            call!(self, transact, v1::TransactRequest { request_id: request_id(), conditions, changes })
                .await?;
        self.catch_up(reply.map_epoch).await?;
        Ok(reply)
    }

    /// The space that each namespace takes, in the same order. It lags behind writes by seconds.
    pub async fn usage(&self, holdings: &[v1::Holding]) -> Result<Vec<v1::Usage>, MonitorError> {
        let mut usages = Vec::new();
        for holdings in holdings.chunks(HOLDINGS_MAX) {
            usages.extend(
                call!(self, get_usage, v1::GetUsageRequest { holdings: holdings.into() }).await?.usages,
            );
        }
        Ok(usages)
    }
}
