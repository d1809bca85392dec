//! All that this crate needs of a namespace.

use bytes::Bytes;
use cuttle_client::{ObjectError, Objects};
pub use cuttle_proto::v1::step::Kind as Step;
use cuttle_proto::v1::{self, Condition, Listed, Reply};
use futures::{Stream, TryFutureExt};

/// The objects of one namespace, in one generation.
pub trait Store {
    fn read(&self, name: Bytes, read: v1::Read) -> impl Future<Output = Result<Reply, ObjectError>>;

    fn write(
        &self,
        name: Bytes,
        conditions: Vec<Condition>,
        steps: Vec<Step>,
    ) -> impl Future<Output = Result<(), ObjectError>>;

    /// For copies, which can be large and so must not use the space that a full cluster keeps back.
    fn write_copy(&self, name: Bytes, steps: Vec<Step>) -> impl Future<Output = Result<(), ObjectError>> {
        self.write(name, Vec::new(), steps)
    }

    /// One that is created or removed meanwhile may be missed.
    fn list(&self) -> impl Stream<Item = Result<Listed, ObjectError>>;

    /// The error for an object whose content is lost.
    fn damaged(&self, name: Bytes) -> ObjectError;
}

impl Store for Objects {
    fn read(&self, name: Bytes, read: v1::Read) -> impl Future<Output = Result<Reply, ObjectError>> {
        Self::read(self, name, read)
    }

    fn write(
        &self,
        name: Bytes,
        conditions: Vec<Condition>,
        steps: Vec<Step>,
    ) -> impl Future<Output = Result<(), ObjectError>> {
        let steps = steps.into_iter().map(|kind| v1::Step { kind: Some(kind) }).collect();
        Self::write(self, name, conditions, steps).map_ok(drop)
    }

    fn list(&self) -> impl Stream<Item = Result<Listed, ObjectError>> {
        Self::list(self)
    }

    fn damaged(&self, name: Bytes) -> ObjectError {
        ObjectError::Damaged { object: self.id(name) }
    }
}

/// An object that was removed still exists, with no content, for as long as a snapshot has an older one.
pub fn exists(reply: &Reply) -> bool {
    reply.version.is_some_and(|version| version != v1::Version::default())
}
