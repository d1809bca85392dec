//! Manages targets, accounts and gateways.
//!
//! Invariant: every change is planned from one version of the whole catalog, and commits only if that is
//! still the version. Gateways that can be reached obey it before the call returns; the others poll.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use cuttle_block::{Access, VolumeError, Volumes};
use cuttle_client::Client;
use cuttle_proto::iscsi::gateway_client::GatewayClient;
use cuttle_proto::v1::record_change::Kind;
use cuttle_proto::{iscsi, v1};
use cuttle_transport::{Channel, Role};
use futures::future::join_all;
use serde::Serialize;
use tokio::time::timeout;

use crate::catalog::record::{HEAD, unit_key};
use crate::catalog::{Catalog, LUN_NUMBER_MAX, Secret, fingerprint};
use crate::daemon::gateway_of;
use crate::scsi::BLOCK_BYTES;
use crate::{Discovery, GatewayId, GatewayInfo, Lun, Name, Rights, Rule, Serial, Target, TargetError, Who};

/// Owns an attachment of every exported volume, which keeps it from being deleted.
const EXPORTER: &str = "iscsi";
/// Each lost race means that someone else made progress, so only a crowd reaches this.
const RACES_MAX: u32 = 64;
const GATEWAY_TIMEOUT: Duration = Duration::from_secs(3);

/// The iSCSI targets of a cluster. Clones are cheap.
///
/// A call that ends in a [transient](TargetError::is_transient) error may have taken effect.
#[derive(Clone, Debug)]
pub struct Targets {
    volumes: Volumes,
}

/// What an account can be bound to.
#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Scope {
    Target(Name),
    Discovery,
}

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Sessions {
    pub sessions: Vec<SessionInfo>,
    /// The gateways that did not answer, and whose sessions are missing.
    pub unreachable: Vec<GatewayId>,
}

/// A session, and what it has done since its login.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SessionInfo {
    pub gateway: GatewayId,
    pub target: String,
    pub initiator: String,
    /// In hexadecimal.
    pub isid: String,
    /// One for each connection.
    pub addresses: Vec<String>,
    pub account: Option<String>,
    pub read_only: bool,
    pub age_seconds: u64,
    pub commands: u64,
    /// Unit attentions and probes for optional commands count too.
    pub failed_commands: u64,
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
}

impl Targets {
    pub fn new(client: Client) -> Self {
        Self { volumes: Volumes::new(client) }
    }

    pub async fn list(&self) -> Result<Vec<Target>, TargetError> {
        Ok(self.load().await?.targets.into_values().collect())
    }

    pub async fn show(&self, name: &Name) -> Result<Target, TargetError> {
        self.load().await?.target_mut(name).cloned()
    }

    /// Creates a target that has no LUNs and admits nobody.
    pub async fn create(&self, name: &Name) -> Result<Target, TargetError> {
        self.change(|catalog| match catalog.targets.insert(name.clone(), Target::new(name.clone())) {
            Some(_) => Err(TargetError::Exists { name: name.clone() }),
            None => Ok(Target::new(name.clone())),
        })
        .await
    }

    /// Creates a target, or makes it look like this. If it already does, nothing is written.
    pub async fn apply(&self, wanted: &Target) -> Result<(), TargetError> {
        let mut target = wanted.clone();
        for lun in target.luns.values_mut() {
            lun.serial = self.identify(lun).await?;
        }
        self.change(|catalog| Ok(catalog.targets.insert(target.name.clone(), target.clone()))).await?;
        for lun in target.luns.values() {
            self.export(lun).await?;
        }
        Ok(())
    }

    /// Ends its sessions, and leaves its volumes. Returns whether it existed.
    pub async fn delete(&self, name: &Name) -> Result<bool, TargetError> {
        self.change(|catalog| Ok(catalog.targets.remove(name).is_some())).await
    }

    /// Adds a LUN under this number, or the lowest that is free, and returns the number.
    pub async fn add_lun(&self, name: &Name, number: Option<u16>, lun: &Lun) -> Result<u16, TargetError> {
        let lun = Lun { serial: self.identify(lun).await?, ..lun.clone() };
        let add = |catalog: &mut Catalog| {
            let luns = &mut catalog.target_mut(name)?.luns;
            let free = (0..=LUN_NUMBER_MAX).find(|number| !luns.contains_key(number));
            let number = number.or(free).unwrap_or(LUN_NUMBER_MAX + 1);
            match luns.insert(number, lun.clone()) {
                Some(_) => Err(TargetError::LunExists { name: name.clone(), number }),
                None => Ok(number),
            }
        };
        let number = self.change(add).await?;
        self.export(&lun).await?;
        Ok(number)
    }

    pub async fn remove_lun(&self, name: &Name, number: u16) -> Result<Lun, TargetError> {
        let absent = || TargetError::NoLun { name: name.clone(), number };
        self.change(|catalog| catalog.target_mut(name)?.luns.remove(&number).ok_or_else(absent)).await
    }

    /// Adds a rule, in place of any for the same initiator or network.
    pub async fn allow(&self, name: &Name, rule: &Rule) -> Result<(), TargetError> {
        self.change(|catalog| {
            let allowed = &mut catalog.target_mut(name)?.allowed;
            allowed.retain(|other| other.who != rule.who);
            allowed.push(rule.clone());
            Ok(())
        })
        .await
    }

    /// Removes a rule, and ends the sessions that needed it. Returns whether it existed.
    pub async fn deny(&self, name: &Name, who: &Who) -> Result<bool, TargetError> {
        self.change(|catalog| {
            Ok(catalog.target_mut(name)?.allowed.extract_if(.., |rule| rule.who == *who).count() > 0)
        })
        .await
    }

    /// Each account's name, and where it is bound.
    pub async fn accounts(&self) -> Result<BTreeMap<String, Vec<Scope>>, TargetError> {
        let catalog = self.load().await?;
        Ok(catalog.accounts.keys().map(|user| (user.clone(), scopes_of(&catalog, user))).collect())
    }

    pub async fn create_account(&self, user: &str, secret: &[u8]) -> Result<(), TargetError> {
        self.put_account(user, secret, |existed| {
            existed.then(|| TargetError::AccountExists { user: user.into() })
        })
        .await
    }

    /// Changes a secret. Sessions that logged in with the old one go on.
    pub async fn update_account(&self, user: &str, secret: &[u8]) -> Result<(), TargetError> {
        self.put_account(user, secret, |existed| {
            (!existed).then(|| TargetError::NoAccount { user: user.into() })
        })
        .await
    }

    /// Creates an account, or changes its secret.
    pub async fn set_account(&self, user: &str, secret: &[u8]) -> Result<(), TargetError> {
        self.put_account(user, secret, |_| None).await
    }

    /// Refused while it is bound. Returns whether it existed.
    pub async fn delete_account(&self, user: &str) -> Result<bool, TargetError> {
        self.change(|catalog| match scopes_of(catalog, user).into_iter().next() {
            Some(scope) => Err(TargetError::Bound { user: user.into(), scope }),
            None => Ok(catalog.accounts.remove(user).is_some()),
        })
        .await
    }

    /// Admits an account. From then on, every initiator there needs CHAP.
    pub async fn bind(&self, scope: &Scope, user: &str, rights: Rights) -> Result<(), TargetError> {
        self.change(|catalog| Ok(bindings(catalog, scope)?.0.insert(user.into(), rights))).await.map(drop)
    }

    /// Sets the account with which the gateway proves itself to initiators.
    pub async fn bind_mutual(&self, scope: &Scope, user: &str) -> Result<(), TargetError> {
        self.change(|catalog| Ok(bindings(catalog, scope)?.1.replace(user.into()))).await.map(drop)
    }

    /// Undoes either kind of binding, and returns whether there was one.
    pub async fn unbind(&self, scope: &Scope, user: &str) -> Result<bool, TargetError> {
        self.change(|catalog| {
            let (accounts, mutual) = bindings(catalog, scope)?;
            Ok(accounts.remove(user).is_some() | mutual.take_if(|own| own == user).is_some())
        })
        .await
    }

    pub async fn discovery(&self) -> Result<Discovery, TargetError> {
        Ok(self.load().await?.discovery)
    }

    /// Every gateway that has ever started and has not been removed, running or not.
    pub async fn gateways(&self) -> Result<Vec<GatewayInfo>, TargetError> {
        Ok(self.load().await?.gateways.into_values().collect())
    }

    /// Takes a gateway that is gone for good out of discovery. Returns whether it was there.
    pub async fn remove_gateway(&self, id: GatewayId) -> Result<bool, TargetError> {
        self.change(|catalog| Ok(catalog.gateways.remove(&id).is_some())).await
    }

    /// Asks every gateway.
    pub async fn sessions(&self, name: &Name) -> Result<Sessions, TargetError> {
        self.ask_for_sessions(&name.to_string()).await
    }

    /// Those of every target.
    pub async fn all_sessions(&self) -> Result<Sessions, TargetError> {
        self.ask_for_sessions("").await
    }

    async fn ask_for_sessions(&self, target: &str) -> Result<Sessions, TargetError> {
        let gateways = self.gateways().await?;
        let ask = async |gateway: &GatewayInfo| {
            let request = iscsi::ListSessionsRequest { target: target.into() };
            timeout(GATEWAY_TIMEOUT, self.connect(&gateway.address).list_sessions(request)).await.ok()?.ok()
        };
        let mut all = Sessions::default();
        for (gateway, reply) in gateways.iter().zip(join_all(gateways.iter().map(ask)).await) {
            match reply {
                Some(reply) => all
                    .sessions
                    .extend(reply.into_inner().sessions.into_iter().map(|found| describe(gateway.id, found))),
                None => all.unreachable.push(gateway.id),
            }
        }
        Ok(all)
    }

    pub(crate) async fn load(&self) -> Result<Catalog, TargetError> {
        // The head comes first in the listing, so a change between its pages shows as a newer version.
        Catalog::from_records(&self.volumes.client().list_records(HEAD).await?)
    }

    pub(crate) fn connect(&self, address: &str) -> GatewayClient<Channel> {
        GatewayClient::new(self.volumes.client().transport().connect_lazily(address, Role::Gateway))
    }

    pub(crate) async fn change<T>(
        &self,
        edit: impl Fn(&mut Catalog) -> Result<T, TargetError>,
    ) -> Result<T, TargetError> {
        for _ in 0..RACES_MAX {
            let before = self.load().await?;
            let mut after = before.clone();
            let value = edit(&mut after)?;
            after.check()?;
            let changes = differences(&before, &after);
            let unchanged = v1::RecordCondition { key: HEAD.into(), version: before.version };
            if changes.is_empty() {
                return Ok(value);
            } else if self.volumes.client().transact(vec![unchanged], changes).await?.committed {
                self.announce(&after).await;
                for lun in before.luns().filter(|old| after.luns().all(|lun| lun.serial != old.serial)) {
                    self.withdraw(lun).await?;
                }
                return Ok(value);
            }
        }
        Err(TargetError::Contended)
    }

    async fn put_account(
        &self,
        user: &str,
        secret: &[u8],
        objection: impl Fn(bool) -> Option<TargetError>,
    ) -> Result<(), TargetError> {
        let secret = Secret(Bytes::copy_from_slice(secret));
        self.change(|catalog| {
            objection(catalog.accounts.insert(user.into(), secret.clone()).is_some()).map_or(Ok(()), Err)
        })
        .await
    }

    async fn announce(&self, catalog: &Catalog) {
        let tell = async |gateway: &GatewayInfo| {
            timeout(GATEWAY_TIMEOUT, self.connect(&gateway.address).reload(iscsi::ReloadRequest {}))
                .await
                .ok();
        };
        join_all(catalog.gateways.values().map(tell)).await;
    }

    /// Checks that a volume can be exported, and returns its serial.
    async fn identify(&self, lun: &Lun) -> Result<Serial, TargetError> {
        let name = lun.volume.clone();
        let info =
            self.volumes.find(&name).await?.ok_or_else(|| VolumeError::NotFound { name: name.clone() })?;
        if info.deleting {
            return Err(VolumeError::Deleting { name }.into());
        } else if let Some(writer) = info.writers().find(|writer| !writer.shared && !lun.read_only) {
            return Err(VolumeError::Attached { name, owner: writer.owner.clone() }.into());
        } else if info.size < BLOCK_BYTES {
            return Err(TargetError::TooSmall { volume: name });
        }
        Ok(Serial::of(self.volumes.client(), &info))
    }

    async fn export(&self, lun: &Lun) -> Result<(), TargetError> {
        self.volumes.grant(&lun.volume, &Access::reader(EXPORTER)).await?;
        if !lun.read_only {
            self.volumes.mark_formatted(&lun.volume).await?;
        }
        Ok(())
    }

    /// Fences the gateways off a volume that no LUN has any more, and forgets its reservations.
    async fn withdraw(&self, lun: &Lun) -> Result<(), TargetError> {
        let client = self.volumes.client();
        let info =
            self.volumes.find(&lun.volume).await?.filter(|info| Serial::of(client, info) == lun.serial);
        let owners: BTreeSet<_> =
            info.into_iter().flat_map(|info| info.attachments).map(|held| held.owner).collect();
        for owner in owners.iter().filter(|owner| *owner == EXPORTER || gateway_of(owner).is_some()) {
            self.volumes.detach(&lun.volume, owner).await?;
        }
        let forget = v1::RecordChange { key: unit_key(lun.serial), kind: Some(Kind::Delete(true)) };
        Ok(client.transact(Vec::new(), vec![forget]).await.map(drop)?)
    }
}

impl Serial {
    /// A locally assigned NAA designator. Namespaces are never reused, so neither is this.
    pub(crate) fn of(client: &Client, volume: &cuttle_block::VolumeInfo) -> Self {
        Self(3 << 60 | fingerprint(&format!("{} {}", client.map().cluster, volume.namespace.0)) >> 4)
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Target(name) => name.fmt(f),
            Self::Discovery => f.pad("discovery"),
        }
    }
}

impl std::str::FromStr for Scope {
    type Err = TargetError;

    fn from_str(text: &str) -> Result<Self, TargetError> {
        if text.eq_ignore_ascii_case("discovery") {
            Ok(Self::Discovery)
        } else {
            text.parse().map(Self::Target)
        }
    }
}

type Bindings<'a> = (&'a mut BTreeMap<String, Rights>, &'a mut Option<String>);

fn bindings<'a>(catalog: &'a mut Catalog, scope: &Scope) -> Result<Bindings<'a>, TargetError> {
    match scope {
        Scope::Target(name) => {
            catalog.target_mut(name).map(|target| (&mut target.accounts, &mut target.mutual_account))
        }
        Scope::Discovery => Ok((&mut catalog.discovery.accounts, &mut catalog.discovery.mutual_account)),
    }
}

fn scopes_of(catalog: &Catalog, user: &str) -> Vec<Scope> {
    let bindings = catalog.bindings();
    bindings
        .filter(|(_, accounts, mutual)| accounts.contains_key(user) || mutual.as_deref() == Some(user))
        .map(|(scope, ..)| scope)
        .collect()
}

/// The changes that turn one catalog's records into another's. If there are any, one puts the head.
fn differences(before: &Catalog, after: &Catalog) -> Vec<v1::RecordChange> {
    let (old, new) = (before.to_records(), after.to_records());
    if old == new {
        return Vec::new();
    }
    let deletes = old.keys().filter(|&key| !new.contains_key(key)).map(|key| (key, Kind::Delete(true)));
    let changed = new.iter().filter(|&(key, value)| key == HEAD || old.get(key) != Some(value));
    let puts =
        changed.map(|(key, value)| (key, Kind::Put(v1::PutRecord { value: value.clone(), holding: None })));
    deletes.chain(puts).map(|(key, kind)| v1::RecordChange { key: key.clone(), kind: Some(kind) }).collect()
}

fn describe(gateway: GatewayId, session: iscsi::Session) -> SessionInfo {
    SessionInfo {
        gateway,
        target: session.target,
        initiator: session.initiator,
        isid: format!("{:012x}", session.isid),
        addresses: session.addresses,
        account: session.account,
        read_only: session.read_only,
        age_seconds: session.age_seconds,
        commands: session.commands,
        failed_commands: session.failed_commands,
        reads: session.reads,
        read_bytes: session.read_bytes,
        writes: session.writes,
        written_bytes: session.written_bytes,
    }
}
