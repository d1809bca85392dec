//! Copies an object's data and keys, a page at a time.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::{REQUEST_STEPS_MAX, STRIPE_BYTES};
use cuttle_proto::v1::{self, Reply};

use crate::{Step, Store};

pub const ALL_DATA: v1::Range = v1::Range { offset: 0, length: STRIPE_BYTES };

/// Reads a content from its start. The first page has all the data.
#[derive(Default)]
pub struct Copier {
    from: Bytes,
    is_done: bool,
    pub has_written: bool,
}

impl Copier {
    /// The read of the next page, if there is one.
    pub fn next_read(&self) -> Option<v1::Read> {
        (!self.is_done).then(|| v1::Read {
            data: self.from.is_empty().then_some(ALL_DATA),
            scan: Some(v1::KeyScan { from: self.from.clone(), ..v1::KeyScan::default() }),
            attributes: true,
            ..v1::Read::default()
        })
    }

    /// It only adds, so others may be making the same copy, or reading one that they have finished.
    pub async fn write(&mut self, to: &impl Store, name: &Bytes, page: Reply) -> Result<(), ObjectError> {
        match page.keys.last().filter(|_| page.more_keys) {
            Some(last) => self.from = [&last.key[..], &[0]].concat().into(),
            None => self.is_done = true,
        }
        let mut steps = page
            .extents
            .into_iter()
            .map(Step::Write)
            .chain(page.keys.into_iter().map(Step::SetKey))
            .collect::<Vec<_>>();
        while !steps.is_empty() {
            let rest = steps.split_off(steps.len().min(REQUEST_STEPS_MAX));
            to.write_copy(name.clone(), std::mem::replace(&mut steps, rest)).await?;
            self.has_written = true;
        }
        Ok(())
    }
}
