//! Turns an `IscsiTarget` and its Secrets into a target. Performs no I/O.
//!
//! Invariant: a part of the spec that cannot be used is left out, and that never admits anyone whom the
//! whole spec would refuse. So deleting a Secret closes its account.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_iscsi::{Lun, Rights, Rule, SECRET_BYTES, Target, Who};
use k8s_openapi::api::core::v1::{PersistentVolume, Secret};
use kube::ResourceExt;

use crate::api::conditions::Verdict;
use crate::api::{Driver, IscsiTarget, LunSpec};
use crate::csi::objects::handle;
use crate::keys::text;

pub struct Plan {
    pub target: Target,
    /// By the account's name.
    pub passwords: BTreeMap<String, Vec<u8>>,
    pub problems: Vec<Verdict>,
}

pub fn owner(resource: &IscsiTarget) -> String {
    format!("IscsiTarget/{}", resource.name_any())
}

pub fn plan(
    resource: &IscsiTarget,
    all: &[Arc<IscsiTarget>],
    secrets: &[Arc<Secret>],
    volume_of: impl Fn(&LunSpec) -> Option<Arc<PersistentVolume>>,
) -> Result<Plan, Verdict> {
    let spec = &resource.spec;
    let name = spec.target_name.parse().map_err(|error| Verdict::no("InvalidName", error))?;
    let (mut target, mut passwords, mut problems) = (Target::new(name), BTreeMap::new(), Vec::new());
    target.owner = owner(resource);

    for lun in &spec.luns {
        let is_raw = |volume: &Arc<PersistentVolume>| {
            volume.spec.as_ref().is_some_and(|spec| spec.volume_mode.as_deref() == Some("Block"))
        };
        let claimed = volume_of(lun).filter(is_raw).and_then(|volume| handle(&volume));
        match claimed
            .filter(|(driver, _)| *driver == Driver::Block)
            .map(|(_, name)| name)
            .or(lun.volume.clone())
        {
            Some(volume) => drop(target.luns.insert(lun.lun, Lun::new(volume, lun.read_only))),
            None => problems.push(Verdict::no(
                "ClaimNotBound",
                format!("LUN {} needs a bound claim on Cuttle, with volumeMode Block", lun.lun),
            )),
        }
    }

    target.listed_only = !spec.allow.is_empty();
    for rule in &spec.allow {
        let who = match &rule.initiator {
            Some(name) => name.parse().map(Who::Initiator),
            None => Who::address(rule.address.as_deref().unwrap_or_default()),
        };
        match who {
            Ok(who) => target.allowed.push(Rule { who, read_only: rule.read_only }),
            Err(error) => problems.push(Verdict::no("InvalidRule", error)),
        }
    }

    let mut user_in = |name: &str| {
        let (user, password) = account(name, all, secrets).map_err(|problem| problems.push(problem)).ok()?;
        passwords.insert(user.clone(), password);
        Some(user)
    };
    for account in &spec.accounts {
        target.accounts.extend(
            user_in(&account.secret_name).map(|user| (user, Rights { read_only: account.read_only })),
        );
    }
    target.mutual_account = spec.mutual_secret_name.as_deref().and_then(user_in);
    // With no account left, the rules alone would admit initiators without CHAP.
    if !spec.accounts.is_empty() && target.accounts.is_empty() {
        (target.allowed, target.listed_only) = (Vec::new(), true);
    }
    Ok(Plan { target, passwords, problems })
}

/// The name and password in a Secret. An account is the whole cluster's, so the oldest Secret in use has it.
fn account(
    name: &str,
    all: &[Arc<IscsiTarget>],
    secrets: &[Arc<Secret>],
) -> Result<(String, Vec<u8>), Verdict> {
    let secret = secrets.iter().find(|secret| secret.name_any() == name).ok_or_else(|| {
        Verdict::no(
            "SecretNotFound",
            format!("the operator's namespace has no Opaque Secret {name}; create it there"),
        )
    })?;
    let password = secret.data.as_ref().and_then(|data| data.get("password"));
    let password = password.filter(|password| SECRET_BYTES.contains(&password.0.len()));
    let (user, password) = text(secret, "username").zip(password).ok_or_else(|| {
        let (least, most) = (SECRET_BYTES.start(), SECRET_BYTES.end());
        Verdict::no(
            "InvalidSecret",
            format!("the Secret {name} needs a username, and a password of {least} to {most} bytes"),
        )
    })?;
    let is_used = |secret: &Secret| {
        let specs = || all.iter().map(|resource| &resource.spec);
        let accounts = specs().flat_map(|spec| &spec.accounts).map(|account| &account.secret_name);
        accounts
            .chain(specs().flat_map(|spec| &spec.mutual_secret_name))
            .any(|used| used.0 == secret.name_any())
    };
    let rivals = secrets.iter().filter(|other| text(other, "username") == Some(user) && is_used(other));
    match rivals.min_by_key(|other| other.creation_timestamp()).map(|first| first.name_any()) {
        Some(first) if first != name => Err(Verdict::no(
            "UsernameTaken",
            format!("the Secret {first} has the same username as {name}; use that Secret"),
        )),
        _ => Ok((user.into(), password.0.clone())),
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::ByteString;
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::{merged, object};

    fn planned(spec: Value) -> Plan {
        let secret = |name, user: &str, password: &str| {
            let data = json!({"username": ByteString(user.into()), "password": ByteString(password.into())});
            Arc::new(object(name, json!({"data": data})))
        };
        let secrets = [
            secret("good", "ann", "long enough to use"),
            secret("namesake", "ann", "another long one"),
            secret("short", "bob", "tiny"),
        ];
        let spec = merged(json!({"targetName": "iqn.2026-01.com.example:disks"}), spec);
        let all = [Arc::new(object("disks", json!({"spec": spec})))];
        let volume = |lun: &LunSpec| {
            let csi = json!({"driver": Driver::Block.name(), "volumeHandle": "id"});
            Some(Arc::new(object(
                "pv",
                json!({"spec": {"csi": csi, "volumeMode": lun.claim.as_ref()?.name}}),
            )))
        };
        plan(&all[0], &all, &secrets, volume).unwrap()
    }

    #[test]
    fn what_cannot_be_used_admits_nobody() {
        let (anyone, garbled) = (json!([{"address": "0.0.0.0/0"}]), json!([{"address": "everywhere"}]));
        let cases = [
            // Rules and Secrets; the reason, and how many rules and accounts are left.
            (&anyone, vec!["good"], "", 1, 1),
            (&anyone, vec!["absent"], "SecretNotFound", 0, 0),
            (&anyone, vec!["short"], "InvalidSecret", 0, 0),
            (&anyone, vec!["good", "namesake"], "UsernameTaken", 1, 1),
            (&garbled, vec!["good"], "InvalidRule", 0, 1),
        ];
        for (allow, names, reason, rules, accounts) in cases {
            let named: Vec<_> = names.iter().map(|name| json!({"secretName": name})).collect();
            let Plan { target, problems, .. } = planned(json!({"allow": allow, "accounts": named}));
            let found = (
                problems.first().map_or("", |problem| problem.reason),
                target.allowed.len(),
                target.accounts.len(),
            );
            assert_eq!(found, (reason, rules, accounts), "{names:?}");
            assert!(target.listed_only, "{names:?}");
        }
    }

    #[test]
    fn a_lun_is_a_named_volume_or_a_raw_claim() {
        let claim = |lun, mode| json!({"lun": lun, "claim": {"namespace": "shop", "name": mode}});
        let plan = planned(
            json!({"luns": [claim(0, "Block"), claim(1, "Filesystem"), {"lun": 7, "volume": "disk"}]}),
        );
        let luns: Vec<_> = plan.target.luns.iter().map(|(number, lun)| (*number, &*lun.volume)).collect();
        assert_eq!((luns, plan.problems[0].reason), (vec![(0, "id"), (7, "disk")], "ClaimNotBound"));
    }
}
