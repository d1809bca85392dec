//! What a gateway needs of the rest of Cuttle.
//!
//! Invariant: a change to a [`Disk`] returns only once it is durable, and fails only once no attempt at it
//! can land on top of a later one. A stalled cluster makes I/O wait, without a deadline.

use std::ops::Range;

use bytes::Bytes;
use cuttle_proto::iscsi::{SettleRequest, UnitRecord};
use tonic::async_trait;

use crate::{GatewayId, Lun, Serial};

/// All that SCSI can tell apart. The cause goes to the log.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Fault {
    /// This gateway's attachment is gone for good.
    Fenced,
    Full,
    Damaged,
    /// The same call may succeed later.
    Busy,
    Failed,
}

/// A unit's record. One that is absent is empty, and has version 0.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    pub version: u64,
    pub record: UnitRecord,
}

#[async_trait]
pub trait Cluster: Send + Sync {
    /// Attaches a volume beside the other gateways, and fences this gateway's earlier attachment.
    async fn open(&self, lun: &Lun, writable: bool) -> Result<Box<dyn Disk>, Fault>;

    async fn load(&self, serial: Serial) -> Result<Stored, Fault>;

    /// Stores the record if the version is still current, and returns the new one.
    async fn swap(&self, serial: Serial, stored: &Stored) -> Result<Option<u64>, Fault>;

    /// Asks another gateway, and returns the number of its opening of the unit, or 0. It may never return.
    async fn settle(&self, peer: GatewayId, request: SettleRequest) -> Result<u64, Fault>;
}

/// One gateway's attachment of a volume. Callers keep every range inside it.
#[async_trait]
pub trait Disk: Send + Sync {
    /// It can grow at any time.
    fn size(&self) -> u64;

    async fn read(&self, range: Range<u64>) -> Result<Bytes, Fault>;

    async fn write(&self, offset: u64, data: Bytes) -> Result<(), Fault>;

    /// Frees the range, which then reads as zeroes.
    async fn discard(&self, range: Range<u64>) -> Result<(), Fault>;

    /// The parts of the range that hold data, in order.
    async fn allocated(&self, range: Range<u64>) -> Result<Vec<Range<u64>>, Fault>;

    /// Atomic, for one block. Returns the index of the first byte that differs, if it wrote nothing.
    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Bytes,
        data: Bytes,
    ) -> Result<Option<u64>, Fault>;

    /// The other gateways that have the volume attached now, or [`Fault::Fenced`] if this one has not.
    async fn peers(&self) -> Result<Vec<GatewayId>, Fault>;

    /// Once it returns, nothing that `peer` has in flight lands after a later request of this disk.
    async fn fence(&self, peer: GatewayId) -> Result<(), Fault>;

    /// Gives that same guarantee for the fences that others have made so far.
    async fn catch_up(&self) -> Result<(), Fault>;

    async fn close(&self) -> Result<(), Fault>;
}
