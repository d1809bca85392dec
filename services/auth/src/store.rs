//! Reads and writes the records of [`crate::stored`].

use std::time::Duration;

use cuttle_accounts::AccountError;
use cuttle_accounts::wire::{KEY_BYTES_MAX, NAME_BYTES_MAX};
use cuttle_client::Client;
use cuttle_client::proto::record_change::Kind;
use cuttle_client::proto::{PutRecord, Record, RecordChange, RecordCondition};
use prost::Message;

use crate::stored::{self, Account, FORMAT, Header, Pointer, STATE_KEY, State, USER_PREFIX};

/// Of one transaction that keeps losing to other daemons'.
const ATTEMPTS_MAX: u32 = 32;

#[derive(Clone)]
pub struct Store(pub Client);

/// A record's value, or the default if there is no record, and the condition that it is still so.
pub struct Read<T> {
    pub value: T,
    pub unchanged: RecordCondition,
}

/// Paces the attempts at a transaction.
#[derive(Default)]
pub struct Contention(u32);

impl Store {
    pub async fn get<T: Message + Default>(&self, key: &str) -> Result<Option<T>, AccountError> {
        self.0.get_record(key).await?.record.as_ref().map(decode).transpose()
    }

    pub async fn read<T: Message + Default>(&self, key: &str) -> Result<Read<T>, AccountError> {
        let record = self.0.get_record(key).await?.record;
        Ok(Read {
            value: record.as_ref().map(decode).transpose()?.unwrap_or_default(),
            unchanged: RecordCondition {
                key: key.into(),
                version: record.map_or(0, |record| record.version),
            },
        })
    }

    pub async fn state(&self) -> Result<Read<State>, AccountError> {
        self.read(STATE_KEY).await
    }

    pub async fn account(&self, id: u64) -> Result<Option<Account>, AccountError> {
        self.get(&stored::user_key(id)).await
    }

    pub async fn account_named(&self, name: &str) -> Result<Option<Account>, AccountError> {
        if name.len() > NAME_BYTES_MAX {
            return Ok(None);
        }
        self.follow(&stored::name_key(name)).await
    }

    pub async fn account_with_key(&self, access_key: &str) -> Result<Option<Account>, AccountError> {
        if access_key.len() > KEY_BYTES_MAX {
            return Ok(None);
        }
        self.follow(&stored::access_key_key(access_key)).await
    }

    pub async fn accounts(&self) -> Result<Vec<Account>, AccountError> {
        self.0.list_records(USER_PREFIX).await?.iter().map(decode).collect()
    }

    /// Returns whether the conditions held.
    pub async fn commit(
        &self,
        conditions: Vec<RecordCondition>,
        changes: Vec<RecordChange>,
    ) -> Result<bool, AccountError> {
        Ok(self.0.transact(conditions, changes).await?.committed)
    }

    /// Reads twice even without a pointer, so that the time taken does not tell who exists.
    async fn follow(&self, key: &str) -> Result<Option<Account>, AccountError> {
        self.account(self.read::<Pointer>(key).await?.value.user).await
    }
}

impl Contention {
    pub async fn lost(&mut self) -> Result<(), AccountError> {
        self.0 += 1;
        if self.0 == ATTEMPTS_MAX {
            return Err(AccountError::Unavailable { cause: "too many changes at once".into() });
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(0..=u64::from(self.0) * 4))).await;
        Ok(())
    }
}

pub fn put(key: impl Into<String>, value: &impl Message) -> RecordChange {
    let value = [Header { format: FORMAT }.encode_to_vec(), value.encode_to_vec()].concat();
    RecordChange { key: key.into(), kind: Some(Kind::Put(PutRecord { value: value.into(), holding: None })) }
}

pub fn delete(key: impl Into<String>) -> RecordChange {
    RecordChange { key: key.into(), kind: Some(Kind::Delete(true)) }
}

pub fn decode<T: Message + Default>(record: &Record) -> Result<T, AccountError> {
    let is_known = Header::decode(&record.value[..]).is_ok_and(|header| header.format == FORMAT);
    T::decode(&record.value[..]).ok().filter(|_| is_known).ok_or_else(|| {
        tracing::error!(key = record.key, "a record is damaged, or of a later version; upgrade this daemon");
        AccountError::Unavailable { cause: "it cannot read a record, and may need an upgrade".into() }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_has_its_format_first_and_any_other_format_is_refused() {
        let Some(Kind::Put(put)) = put("a", &Pointer { user: 7 }).kind else { panic!("not a put") };
        assert_eq!(put.value[..], [8, 1, 16, 7]);
        let read =
            |value: &[u8]| decode::<Pointer>(&Record { value: value.to_vec().into(), ..Record::default() });
        assert_eq!(read(&put.value).unwrap().user, 7);
        for value in [&[8, 2, 16, 7][..], &[16, 7], &[8, 1, 16]] {
            assert!(read(value).is_err(), "{value:?}");
        }
    }
}
