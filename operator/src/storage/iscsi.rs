//! Calls that manage iSCSI targets and gateways.

use cuttle_iscsi::{TargetError, Targets};
use tonic::{Code, Response, Status};

use super::{Storage, StorageError, finish};

impl Storage {
    /// Gives `calls` the usual deadline, all together.
    pub async fn with_targets<T, F>(&self, calls: impl FnOnce(Targets) -> F) -> Result<T, StorageError>
    where
        F: Future<Output = Result<T, TargetError>>,
    {
        let running = calls(Targets::new(self.connection()?));
        let refusal = |error: TargetError| {
            Status::new(
                if error.is_transient() { Code::Unavailable } else { Code::FailedPrecondition },
                error.to_string(),
            )
        };
        finish(async { running.await.map(Response::new).map_err(refusal) }).await
    }
}
