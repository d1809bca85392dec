//! Objects in memory, whose writes can be cut off midway.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1::step::Kind as Step;
use cuttle_proto::v1::{self, Reply};

use crate::disk::Store;

/// Small, so that scans take several pages.
const PAGE_KEYS: usize = 5;

#[derive(Default)]
pub struct Object {
    pub data: Vec<u8>,
    keys: BTreeMap<Bytes, Bytes>,
}

#[derive(Default)]
pub struct Memory {
    pub objects: RefCell<BTreeMap<Bytes, Object>>,
    /// The writes that pass before the fence comes, if one is coming.
    pub writes_left: Cell<Option<u32>>,
}

impl Store for &Memory {
    async fn read(&self, name: Bytes, read: v1::Read) -> Result<Reply, ObjectError> {
        let objects = self.objects.borrow();
        let Some(Object { data, keys }) = objects.get(&name) else { return Ok(Reply::default()) };
        let version = Some(v1::Version { epoch: 1, sequence: 1 });
        let mut reply = Reply { version, size: data.len() as u64, ..Reply::default() };
        if let Some(v1::Range { offset, .. }) = read.data {
            let data = Bytes::copy_from_slice(data.get(offset as usize..).unwrap_or_default());
            reply.extents.push(v1::Extent { offset, data });
        }
        let mut found: Vec<_> = read.keys.iter().filter_map(|key| keys.get_key_value(key)).collect();
        if let Some(v1::KeyScan { from, until, .. }) = read.scan {
            found = keys.range(from..).take_while(|(key, _)| until.is_empty() || **key < until).collect();
            reply.more_keys = found.len() > PAGE_KEYS;
            found.truncate(PAGE_KEYS);
        }
        reply.keys = found
            .into_iter()
            .map(|(key, value)| v1::Pair { key: key.clone(), value: value.clone() })
            .collect();
        Ok(reply)
    }

    async fn write(&self, name: Bytes, steps: Vec<Step>) -> Result<(), ObjectError> {
        if let Some(left) = self.writes_left.get() {
            self.writes_left.set(Some(left.checked_sub(1).ok_or(ObjectError::Fenced)?));
        }
        let mut objects = self.objects.borrow_mut();
        for step in steps {
            let entry = objects.entry(name.clone());
            match step {
                Step::Write(v1::Extent { offset, data }) => {
                    let (stored, range) =
                        (&mut entry.or_default().data, offset as usize..offset as usize + data.len());
                    stored.resize(stored.len().max(range.end), 0);
                    stored[range].copy_from_slice(&data);
                }
                Step::Zero(v1::Range { offset, length }) => drop(entry.and_modify(|object| {
                    object
                        .data
                        .iter_mut()
                        .skip(offset as usize)
                        .take(length as usize)
                        .for_each(|byte| *byte = 0);
                })),
                Step::SetKey(v1::Pair { key, value }) => drop(entry.or_default().keys.insert(key, value)),
                Step::RemoveKey(key) => drop(entry.and_modify(|object| drop(object.keys.remove(&key)))),
                Step::Remove(_) => drop(objects.remove(&name)),
                other => panic!("a server has no use for {other:?}"),
            }
        }
        Ok(())
    }

    async fn names(&self, prefix: &[u8]) -> Result<Vec<Bytes>, ObjectError> {
        Ok(self.objects.borrow().keys().filter(|name| name.starts_with(prefix)).cloned().collect())
    }
}
