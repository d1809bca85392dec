//! An object of the simulated cluster, as `object.proto` describes it.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::ranges::{Ranges, extent_span, span};
use cuttle_proto::v1::{self, condition, step};

#[derive(Debug, Default)]
pub struct Object {
    version: v1::Version,
    extents: Vec<v1::Extent>,
    attributes: BTreeMap<Bytes, Bytes>,
    keys: BTreeMap<Bytes, Bytes>,
}

impl Object {
    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| extent.data.len() as u64).sum()
    }

    pub fn read(&self, read: &v1::Read) -> v1::Reply {
        let within = |range: Option<v1::Range>| self.within(span(&range.unwrap_or_default()));
        let pair = |(key, value): (&Bytes, &Bytes)| v1::Pair { key: key.clone(), value: value.clone() };
        let keys = self.keys.iter().filter(|(key, _)| read.scan.is_some() || read.keys.contains(key));
        v1::Reply {
            version: Some(self.version),
            extents: within(read.data),
            allocated: within(read.allocated).iter().map(extent_span).collect::<Ranges>().to_wire(),
            attributes: self.attributes.iter().filter(|_| read.attributes).map(pair).collect(),
            keys: keys.map(pair).collect(),
            ..Default::default()
        }
    }

    pub fn write(
        object: &mut Option<Self>,
        conditions: &[v1::Condition],
        steps: Vec<v1::Step>,
        version: v1::Version,
    ) -> Result<v1::Reply, ObjectError> {
        let version_of =
            |object: &Option<Self>| object.as_ref().map(|object| object.version).unwrap_or_default();
        let holds = |condition: &v1::Condition| match condition.kind.as_ref().unwrap() {
            condition::Kind::Exists(exists) => *exists == object.is_some(),
            condition::Kind::Version(expected) => *expected == version_of(object),
            condition::Kind::Attribute(v1::Expected { key, value }) => {
                object.as_ref().and_then(|object| object.attributes.get(key)) == value.as_ref()
            }
            other => panic!("volumes do not use {other:?}"),
        };
        if !conditions.iter().all(holds) {
            return Err(ObjectError::ConditionFailed);
        }
        for step in steps {
            match step.kind.unwrap() {
                step::Kind::Remove(_) => *object = None,
                step::Kind::Zero(range) => object.iter_mut().for_each(|object| object.punch(span(&range))),
                step::Kind::Write(extent) => {
                    let object = object.get_or_insert_default();
                    object.punch(extent_span(&extent));
                    object.extents.push(extent);
                    object.extents.sort_by_key(|extent| extent.offset);
                }
                step::Kind::SetAttribute(pair) => {
                    object.get_or_insert_default().attributes.insert(pair.key, pair.value);
                }
                step::Kind::SetKey(pair) => {
                    drop(object.get_or_insert_default().keys.insert(pair.key, pair.value))
                }
                other => panic!("volumes do not use {other:?}"),
            }
        }
        object.iter_mut().for_each(|object| object.version = version);
        Ok(v1::Reply { version: Some(version_of(object)), ..Default::default() })
    }

    fn punch(&mut self, hole: Range<u64>) {
        self.extents = [self.within(0..hole.start), self.within(hole.end..u64::MAX)].concat();
    }

    fn within(&self, range: Range<u64>) -> Vec<v1::Extent> {
        let clip = |extent: &v1::Extent| {
            let (start, end) = (range.start.max(extent.offset), range.end.min(extent_span(extent).end));
            let data = || extent.data.slice((start - extent.offset) as usize..(end - extent.offset) as usize);
            (start < end).then(|| v1::Extent { offset: start, data: data() })
        };
        self.extents.iter().filter_map(clip).collect()
    }
}
