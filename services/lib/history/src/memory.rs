//! Objects in memory, whose requests take turns with those of others and can be cut off midway.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::task::Poll;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::{REQUEST_METADATA_BYTES_MAX, REQUEST_STEPS_MAX};
use cuttle_model::{Namespace, ObjectId, PoolId};
use cuttle_proto::v1::{self, Condition, Listed, Reply, condition};
use futures::{Stream, future, stream};

use crate::{Step, Store};

/// Small, so that scans take several pages.
const PAGE_KEYS: usize = 5;

#[derive(Clone, Default)]
pub struct Object {
    pub data: Vec<u8>,
    pub keys: BTreeMap<Bytes, Bytes>,
    /// Reads of its data fail, until it is removed.
    pub is_damaged: bool,
    attributes: BTreeMap<Bytes, Bytes>,
    version: v1::Version,
}

#[derive(Default)]
pub struct Memory {
    pub objects: RefCell<BTreeMap<Bytes, Object>>,
    /// The writes that pass before the fence comes, if one is coming.
    pub writes_left: Cell<Option<u32>>,
    writes: Cell<u64>,
}

async fn let_others_run() {
    let mut has_paused = false;
    future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut has_paused, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await
}

fn pair((key, value): (&Bytes, &Bytes)) -> v1::Pair {
    v1::Pair { key: key.clone(), value: value.clone() }
}

impl Store for &Memory {
    async fn read(&self, name: Bytes, read: v1::Read) -> Result<Reply, ObjectError> {
        let_others_run().await;
        let objects = self.objects.borrow();
        let Some(Object { data, keys, is_damaged, attributes, version }) = objects.get(&name) else {
            return Ok(Reply::default());
        };
        let mut reply = Reply { version: Some(*version), size: data.len() as u64, ..Reply::default() };
        if let Some(v1::Range { offset, .. }) = read.data.filter(|range| range.offset < reply.size) {
            if *is_damaged {
                return Err(self.damaged(name));
            }
            reply.extents.push(v1::Extent { offset, data: Bytes::copy_from_slice(&data[offset as usize..]) });
        }
        reply.attributes = attributes.iter().filter(|_| read.attributes).map(pair).collect();
        reply.keys = read.keys.iter().filter_map(|key| keys.get_key_value(key)).map(pair).collect();
        if let Some(v1::KeyScan { from, until, .. }) = read.scan {
            let mut found = keys.range(from..).take_while(|(key, _)| until.is_empty() || **key < until);
            reply.keys = found.by_ref().take(PAGE_KEYS).map(pair).collect();
            reply.more_keys = reply.keys.len() == PAGE_KEYS && found.next().is_some();
        }
        Ok(reply)
    }

    async fn write(
        &self,
        name: Bytes,
        conditions: Vec<Condition>,
        steps: Vec<Step>,
    ) -> Result<(), ObjectError> {
        let_others_run().await;
        let pair_bytes = |step: &Step| match step {
            Step::SetKey(pair) | Step::SetAttribute(pair) => pair.key.len() + pair.value.len(),
            _ => 0,
        };
        let bytes = steps.iter().map(pair_bytes).chain(conditions.iter().map(prost::Message::encoded_len));
        if conditions.len() + steps.len() > REQUEST_STEPS_MAX
            || bytes.sum::<usize>() > REQUEST_METADATA_BYTES_MAX
        {
            return Err(ObjectError::Invalid { detail: "an OSD would refuse so large a write".into() });
        }
        if let Some(left) = self.writes_left.get() {
            self.writes_left.set(Some(left.checked_sub(1).ok_or(ObjectError::Fenced)?));
        }
        let mut objects = self.objects.borrow_mut();
        let holds = |condition: Condition| match (condition.kind, objects.get(&name)) {
            (Some(condition::Kind::Version(version)), object) => {
                object.is_some_and(|it| it.version == version)
            }
            (Some(condition::Kind::Attribute(v1::Expected { key, value })), object) => {
                object.and_then(|object| object.attributes.get(&key)) == value.as_ref()
            }
            (other, _) => panic!("nothing has a use for {other:?}"),
        };
        if !conditions.into_iter().all(holds) {
            return Err(ObjectError::ConditionFailed);
        }
        let mut object = objects.remove(&name);
        steps.into_iter().for_each(|step| apply(&mut object, step));
        self.writes.update(|writes| writes + 1);
        let version = v1::Version { epoch: 1, sequence: self.writes.get() };
        objects.extend(object.map(|object| (name, Object { version, ..object })));
        Ok(())
    }

    fn list(&self) -> impl Stream<Item = Result<Listed, ObjectError>> {
        let list = |(name, object): (&Bytes, &Object)| {
            Ok(Listed { name: name.clone(), size: object.data.len() as u64 })
        };
        stream::iter(self.objects.borrow().iter().map(list).collect::<Vec<_>>())
    }

    fn damaged(&self, name: Bytes) -> ObjectError {
        ObjectError::Damaged { object: ObjectId { pool: PoolId(0), namespace: Namespace(0), name } }
    }
}

/// What a step makes of an object.
pub fn apply(object: &mut Option<Object>, step: Step) {
    match (step, object) {
        (Step::Write(v1::Extent { offset, data }), object) => {
            let (stored, start) = (&mut object.get_or_insert_default().data, offset as usize);
            stored.resize(stored.len().max(start + data.len()), 0);
            stored[start..][..data.len()].copy_from_slice(&data);
        }
        (Step::Zero(v1::Range { offset, length }), Some(object)) => {
            object.data.iter_mut().skip(offset as usize).take(length as usize).for_each(|byte| *byte = 0);
        }
        (Step::SetKey(v1::Pair { key, value }), object) => {
            object.get_or_insert_default().keys.insert(key, value);
        }
        (Step::SetAttribute(v1::Pair { key, value }), object) => {
            object.get_or_insert_default().attributes.insert(key, value);
        }
        (Step::RemoveKey(key), Some(object)) => drop(object.keys.remove(&key)),
        (Step::Remove(_), object) => *object = None,
        (Step::Zero(_) | Step::RemoveKey(_), None) => {}
        (other, _) => panic!("nothing has a use for {other:?}"),
    }
}

/// Runs work that waits for nothing but a [`Memory`].
pub fn at_once<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    std::iter::repeat_with(|| futures::FutureExt::now_or_never(work.as_mut()))
        .flatten()
        .next()
        .expect("it ends")
}
