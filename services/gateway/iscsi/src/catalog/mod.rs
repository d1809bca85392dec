//! The targets, accounts and gateways of a cluster, as of one moment. Performs no I/O.
//!
//! Invariant: a catalog that passes [`Catalog::check`] binds only accounts that exist, fits the monitors'
//! records, and never has a target prove itself with a secret that also admits an initiator to it.

mod access;
pub mod record;

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;

pub use access::Caller;
use bytes::Bytes;
use ipnet::IpNet;
use serde::{Serialize, Serializer};

use crate::{Name, Scope, TargetError};

/// RFC 7143 asks for 96 bits.
pub const SECRET_BYTES: RangeInclusive<usize> = 12..=255;
pub const USER_BYTES_MAX: usize = 223;
/// Together, these keep a target within the monitors' limit on a value.
pub const LUN_NUMBER_MAX: u16 = 255;
const RULES_MAX: usize = 64;
const BINDINGS_MAX: usize = 32;
const OWNER_BYTES_MAX: usize = 512;

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Of the record that every change puts, or 0 before the first.
    pub version: u64,
    pub targets: BTreeMap<Name, Target>,
    pub discovery: Discovery,
    pub accounts: BTreeMap<String, Secret>,
    pub gateways: BTreeMap<GatewayId, GatewayInfo>,
}

/// Some LUNs, and who may use them. With no rule and no account, nobody may.
#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Target {
    pub name: Name,
    pub luns: BTreeMap<u16, Lun>,
    /// If there are any, an initiator must match one.
    pub allowed: Vec<Rule>,
    /// Set by the first rule and kept after the last has gone, so that removing a rule admits nobody.
    pub listed_only: bool,
    /// If there are any, an initiator must log in to one with CHAP.
    pub accounts: BTreeMap<String, Rights>,
    /// The account with which the target proves itself to an initiator that asks.
    pub mutual_account: Option<String>,
    /// Free text for the program that manages it.
    pub owner: String,
}

/// The accounts of discovery sessions. With none, discovery needs no CHAP.
#[derive(Clone, Debug, Default, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Discovery {
    pub accounts: BTreeMap<String, Rights>,
    pub mutual_account: Option<String>,
}

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Lun {
    pub volume: String,
    pub read_only: bool,
    /// Filled in when the LUN is stored.
    pub serial: Serial,
}

/// The NAA designator by which initiators know a volume, on every path.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Serial(pub(crate) u64);

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub struct Rule {
    #[serde(flatten)]
    pub who: Who,
    pub read_only: bool,
}

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Who {
    Initiator(Name),
    Address(#[serde(serialize_with = "as_text")] IpNet),
}

#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Rights {
    pub read_only: bool,
}

/// Stays the same across a gateway's restarts.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct GatewayId(pub u16);

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GatewayInfo {
    pub id: GatewayId,
    /// `host:port` for initiators.
    pub portal: String,
    /// `host:port` for other gateways and administrators.
    pub address: String,
}

/// Never printed.
#[derive(Clone, Eq, PartialEq)]
pub struct Secret(pub Bytes);

impl Catalog {
    pub fn target_mut(&mut self, name: &Name) -> Result<&mut Target, TargetError> {
        self.targets.get_mut(name).ok_or_else(|| TargetError::NotFound { name: name.clone() })
    }

    pub fn luns(&self) -> impl Iterator<Item = &Lun> {
        self.targets.values().flat_map(|target| target.luns.values())
    }

    /// Each scope, with the accounts that it admits and the one with which it proves itself.
    pub fn bindings(&self) -> impl Iterator<Item = (Scope, &BTreeMap<String, Rights>, &Option<String>)> {
        let targets = self.targets.values();
        targets
            .map(|target| (Scope::Target(target.name.clone()), &target.accounts, &target.mutual_account))
            .chain([(Scope::Discovery, &self.discovery.accounts, &self.discovery.mutual_account)])
    }

    pub fn check(&self) -> Result<(), TargetError> {
        let within = |count, what, limit| {
            if count <= limit { Ok(()) } else { Err(TargetError::TooMany { what, limit }) }
        };
        for target in self.targets.values() {
            let highest = target.luns.keys().last().copied().unwrap_or(0);
            within(highest.into(), "the number of a LUN", LUN_NUMBER_MAX.into())?;
            within(target.allowed.len(), "the number of a target's initiators and addresses", RULES_MAX)?;
            within(target.owner.len(), "the length of a target's owner", OWNER_BYTES_MAX)?;
        }
        for (user, Secret(secret)) in &self.accounts {
            if !(1..=USER_BYTES_MAX).contains(&user.len())
                || !user.bytes().all(|byte| byte.is_ascii_graphic())
            {
                return Err(TargetError::InvalidUser { user: user.clone() });
            }
            if !SECRET_BYTES.contains(&secret.len()) {
                return Err(TargetError::InvalidSecret { length: secret.len() });
            }
        }
        let secret = |user: &String| {
            self.accounts.get(user).ok_or_else(|| TargetError::NoAccount { user: user.clone() })
        };
        for (scope, accounts, mutual) in self.bindings() {
            within(accounts.len(), "the number of accounts bound in one place", BINDINGS_MAX)?;
            let own = mutual.as_ref().map(secret).transpose()?;
            for user in accounts.keys() {
                if Some(secret(user)?) == own {
                    return Err(TargetError::SharedSecret { user: user.clone(), scope });
                }
            }
        }
        Ok(())
    }
}

impl Target {
    pub fn new(name: Name) -> Self {
        Self {
            name,
            luns: BTreeMap::new(),
            allowed: Vec::new(),
            listed_only: false,
            accounts: BTreeMap::new(),
            mutual_account: None,
            owner: String::new(),
        }
    }
}

impl Lun {
    pub fn new(volume: impl Into<String>, read_only: bool) -> Self {
        Self { volume: volume.into(), read_only, serial: Serial::default() }
    }
}

impl Who {
    /// Reads a network in CIDR form, or one address.
    pub fn address(text: &str) -> Result<Self, TargetError> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| ip.to_canonical().into()));
        match network {
            Ok(network) => Ok(Self::Address(IpNet::trunc(&network))),
            Err(_) => Err(TargetError::InvalidAddress { address: text.into() }),
        }
    }
}

impl GatewayId {
    pub const MAX: u16 = 1023;

    /// The tag of its portal group, which is also its relative target port.
    pub fn portal_group(self) -> u16 {
        self.0.saturating_add(1)
    }
}

impl fmt::Display for GatewayId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "gateway.{}", self.0)
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Serialize for Serial {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        as_text(self, serializer)
    }
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Initiator(name) => name.fmt(f),
            Self::Address(network) => network.fmt(f),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

fn as_text<S: Serializer>(value: &impl fmt::Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

/// 64 bits of SHA-256, and never 0. Stored records depend on it.
pub fn fingerprint(text: &str) -> u64 {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    u64::from_be_bytes(*digest.as_ref().first_chunk().expect("SHA-256 has 32 bytes")).max(1)
}
