//! The catalog as the monitors' records, which `iscsi.proto` describes.
//!
//! Invariant: a record that cannot be read in full fails the whole catalog, so no rule is ever dropped.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_proto::{iscsi, v1};
use prost::Message;

use super::{Catalog, Discovery, GatewayId, GatewayInfo, Lun, Rights, Rule, Secret, Serial, Target, Who};
use crate::{Name, TargetError};

/// The key of the record that every change puts, and the prefix of the others.
pub const HEAD: &str = "iscsi/catalog";
pub const FORMAT: u32 = 1;

pub fn unit_key(serial: Serial) -> String {
    format!("iscsi/unit/{serial}")
}

/// Reads a value whose first field is its format.
pub fn decode<M: Message + Default>(record: &v1::Record, format: fn(&M) -> u32) -> Result<M, TargetError> {
    let value = M::decode(record.value.clone()).map_err(|_| bad(record))?;
    match format(&value) {
        0 => Err(bad(record)),
        FORMAT => Ok(value),
        format => Err(TargetError::NewerFormat { key: record.key.clone(), format }),
    }
}

fn bad(record: &v1::Record) -> TargetError {
    TargetError::BadRecord { key: record.key.clone() }
}

impl Catalog {
    /// Ignores keys of other kinds.
    pub fn from_records(records: &[v1::Record]) -> Result<Self, TargetError> {
        let mut catalog = Self::default();
        for record in records {
            let below = record.key.strip_prefix(HEAD).and_then(|rest| rest.strip_prefix('/'));
            match below.and_then(|below| below.split_once('/')) {
                Some(("target", name)) => {
                    let value = decode(record, |value: &iscsi::TargetRecord| value.format)?;
                    let target = decode_target(name, value).ok_or_else(|| bad(record))?;
                    catalog.targets.insert(target.name.clone(), target);
                }
                Some(("account", user)) => {
                    let value = decode(record, |value: &iscsi::AccountRecord| value.format)?;
                    catalog.accounts.insert(user.into(), Secret(value.secret));
                }
                Some(("gateway", id)) => {
                    let id = GatewayId(id.parse().map_err(|_| bad(record))?);
                    let value = decode(record, |value: &iscsi::GatewayRecord| value.format)?;
                    catalog
                        .gateways
                        .insert(id, GatewayInfo { id, portal: value.portal, address: value.address });
                }
                None if record.key == HEAD => {
                    let value = decode(record, |value: &iscsi::CatalogRecord| value.format)?;
                    (catalog.version, catalog.discovery) = (record.version, decode_bindings(value.discovery));
                }
                _ => {}
            }
        }
        Ok(catalog)
    }

    /// The value of each key. Equal catalogs give equal bytes.
    pub fn to_records(&self) -> BTreeMap<String, Bytes> {
        let discovery = Some(encode_bindings(&self.discovery.accounts, &self.discovery.mutual_account));
        let mut records =
            vec![(HEAD.into(), iscsi::CatalogRecord { format: FORMAT, discovery }.encode_to_vec())];
        for (name, target) in &self.targets {
            records.push((format!("{HEAD}/target/{name}"), encode_target(target).encode_to_vec()));
        }
        for (user, Secret(secret)) in &self.accounts {
            let value = iscsi::AccountRecord { format: FORMAT, secret: secret.clone() };
            records.push((format!("{HEAD}/account/{user}"), value.encode_to_vec()));
        }
        for GatewayInfo { id, portal, address } in self.gateways.values().cloned() {
            let value = iscsi::GatewayRecord { format: FORMAT, portal, address };
            records.push((format!("{HEAD}/gateway/{}", id.0), value.encode_to_vec()));
        }
        records.into_iter().map(|(key, value)| (key, value.into())).collect()
    }
}

fn decode_target(name: &str, value: iscsi::TargetRecord) -> Option<Target> {
    let lun = |iscsi::Lun { number, volume, read_only, serial }| {
        Some((u8::try_from(number).ok()?.into(), Lun { volume, read_only, serial: Serial(serial) }))
    };
    let rule = |iscsi::Rule { who, read_only }| {
        let who = match who? {
            iscsi::rule::Who::Initiator(name) => Who::Initiator(Name::lenient(&name)?),
            iscsi::rule::Who::Address(network) => Who::address(&network).ok()?,
        };
        Some(Rule { who, read_only })
    };
    let Discovery { accounts, mutual_account } = decode_bindings(value.bindings);
    Some(Target {
        name: Name::lenient(name)?,
        luns: value.luns.into_iter().map(lun).collect::<Option<_>>()?,
        allowed: value.rules.into_iter().map(rule).collect::<Option<_>>()?,
        listed_only: value.listed_only,
        accounts,
        mutual_account,
        owner: value.owner,
    })
}

fn encode_target(target: &Target) -> iscsi::TargetRecord {
    let lun = |(&number, lun): (&u16, &Lun)| iscsi::Lun {
        number: number.into(),
        volume: lun.volume.clone(),
        read_only: lun.read_only,
        serial: lun.serial.0,
    };
    let rule = |rule: &Rule| {
        let who = match &rule.who {
            Who::Initiator(name) => iscsi::rule::Who::Initiator(name.to_string()),
            Who::Address(network) => iscsi::rule::Who::Address(network.trunc().to_string()),
        };
        iscsi::Rule { who: Some(who), read_only: rule.read_only }
    };
    iscsi::TargetRecord {
        format: FORMAT,
        luns: target.luns.iter().map(lun).collect(),
        rules: target.allowed.iter().map(rule).collect(),
        listed_only: target.listed_only || !target.allowed.is_empty(),
        bindings: Some(encode_bindings(&target.accounts, &target.mutual_account)),
        owner: target.owner.clone(),
    }
}

fn decode_bindings(bindings: Option<iscsi::Bindings>) -> Discovery {
    let iscsi::Bindings { accounts, mutual_account } = bindings.unwrap_or_default();
    let account = |iscsi::Binding { user, read_only }| (user, Rights { read_only });
    Discovery { accounts: accounts.into_iter().map(account).collect(), mutual_account }
}

fn encode_bindings(accounts: &BTreeMap<String, Rights>, mutual: &Option<String>) -> iscsi::Bindings {
    let binding = |(user, rights): (&String, &Rights)| iscsi::Binding {
        user: user.clone(),
        read_only: rights.read_only,
    };
    iscsi::Bindings { accounts: accounts.iter().map(binding).collect(), mutual_account: mutual.clone() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::catalog::{BINDINGS_MAX, LUN_NUMBER_MAX, OWNER_BYTES_MAX, RULES_MAX};

    fn stored(catalog: &Catalog) -> Vec<v1::Record> {
        let record = |(key, value)| v1::Record { key, value, ..Default::default() };
        catalog.to_records().into_iter().map(record).collect()
    }

    #[test]
    fn the_largest_target_fits_a_record_and_reads_back() {
        let name = |index: usize| format!("iqn.2026-01.test:{index:0206}").parse::<Name>().unwrap();
        let user = |index: usize| format!("{index:0223}");
        let lun = Lun { volume: "v".repeat(128), read_only: true, serial: Serial(u64::MAX) };
        let rule = |index| Rule { who: Who::Initiator(name(index)), read_only: true };
        let target = Target {
            luns: (0..=LUN_NUMBER_MAX).map(|number| (number, lun.clone())).collect(),
            allowed: (0..RULES_MAX).map(rule).collect(),
            listed_only: true,
            accounts: (0..BINDINGS_MAX).map(|index| (user(index), Rights { read_only: true })).collect(),
            mutual_account: Some(user(99)),
            owner: "o".repeat(OWNER_BYTES_MAX),
            name: name(0),
        };
        let catalog = Catalog { targets: [(name(0), target)].into(), ..Catalog::default() };
        assert!(stored(&catalog).iter().all(|record| record.value.len() <= 64 << 10));
        assert_eq!(Catalog::from_records(&stored(&catalog)).unwrap().targets, catalog.targets);
    }

    #[test]
    fn a_newer_format_is_refused() {
        let value = iscsi::CatalogRecord { format: FORMAT + 1, discovery: None }.encode_to_vec().into();
        let outcome = Catalog::from_records(&[v1::Record { key: HEAD.into(), value, ..Default::default() }]);
        assert!(matches!(outcome, Err(TargetError::NewerFormat { .. })));
    }

    proptest! {
        #[test]
        fn whatever_decodes_is_stored_again_unchanged(
            key in "(|/target/a|/account/a|/gateway/7|/gateway/x|/other)",
            noise in prop::collection::vec(0..60_u8, 0..10),
        ) {
            let value = [&[8, 1], &noise[..]].concat().into();
            let record = v1::Record { key: format!("{HEAD}{key}"), value, ..Default::default() };
            if let Ok(catalog) = Catalog::from_records(&[record]) {
                prop_assert_eq!(Catalog::from_records(&stored(&catalog)).unwrap().to_records(), catalog.to_records());
            }
        }
    }
}
