//! Decides what a `Pool` needs. Performs no I/O.

use std::sync::Arc;

use cuttle_model::{Level, PolicyError, Redundancy, parse_erasure};
use k8s_openapi::api::storage::v1::StorageClass;
use kube::ResourceExt;
use serde_json::json;

use crate::api::conditions::Verdict;
use crate::api::{Driver, Health, Pool, PoolStatus};
use crate::csi::objects::{FS_TYPE_PARAMETER, POOL_PARAMETER};
use crate::kubernetes::{Action, Manifest, Target, owner_reference};
use crate::storage::{PoolChange, PoolSettings, PoolView, Sight};

pub struct Plan {
    pub change: Option<PoolChange>,
    pub actions: Vec<Action>,
    pub ready: Verdict,
    /// Without its conditions.
    pub status: PoolStatus,
}

/// `older` names a pod that runs another release than the operator.
pub fn plan(pool: &Pool, classes: &[Arc<StorageClass>], sight: &Sight, older: Option<&str>) -> Plan {
    let seen = sight.as_ref().ok().and_then(|view| view.pools.get(&pool.name_any()));
    let (change, ready) = match (settings(pool), sight, seen) {
        (Err(problem), _, _) => (None, problem),
        (_, Err(silence), _) => (None, silence.clone()),
        // An older daemon or plugin could not read the map, or the data.
        (Ok(wanted), _, _)
            if let Some(pod) = older
                && is_coded(&wanted)
                && !seen.is_some_and(|it| is_coded(&it.settings)) =>
        {
            let message =
                format!("erasure coding and compression wait until every pod is upgraded, and {pod} is not");
            (None, Verdict::no("Upgrading", message))
        }
        (Ok(wanted), _, None) => {
            (Some(PoolChange::Create(wanted)), Verdict::no("Starting", "creating the pool"))
        }
        (Ok(wanted), _, Some(seen)) if wanted != seen.settings => {
            (Some(PoolChange::Update(wanted)), Verdict::no("Starting", "changing the pool"))
        }
        (Ok(_), _, Some(seen)) => (None, judge(seen)),
    };
    let [block, shared] = Driver::ALL.map(|driver| class(pool, driver, classes));
    let status = PoolStatus {
        conditions: Vec::new(),
        health: seen.map(|seen| seen.health),
        replicas: seen.and_then(|seen| seen.settings.replicas()).map(i32::from),
        used: seen.map(|seen| seen.used.clone()),
        stored: seen.map(|seen| seen.stored.clone()),
        raw: seen.map(|seen| seen.raw.clone()),
        storage_class_name: block.is_ok().then(|| pool.class_name(Driver::Block)),
    };
    let ready = block.as_ref().and(shared.as_ref()).err().cloned().unwrap_or(ready);
    Plan { change, actions: [block, shared].into_iter().flatten().flatten().collect(), ready, status }
}

fn is_coded(settings: &PoolSettings) -> bool {
    settings.redundancy.is_erasure() || settings.compression.is_some()
}

fn settings(pool: &Pool) -> Result<PoolSettings, Verdict> {
    let quota = pool.spec.quota.as_ref().map(|quota| quota.bytes()).transpose();
    let redundancy = match &pool.spec.erasure {
        None => Some(Redundancy::Replicas(pool.spec.replicas)),
        Some(code) => parse_erasure(code).ok().and_then(|(data, parity)| Redundancy::erasure(data, parity)),
    };
    Ok(PoolSettings {
        redundancy: redundancy
            .ok_or_else(|| Verdict::no("InvalidCode", format!("erasure: {}", PolicyError::Erasure)))?,
        compression: pool.spec.compression.and_then(Into::into),
        failure_domain: Level::from(pool.spec.failure_domain).to_string(),
        device_class: pool.spec.device_class.as_ref().map(ToString::to_string),
        quota_bytes: quota.map_err(|error| Verdict::no("InvalidSize", format!("quota: {error}")))?,
    })
}

fn judge(pool: &PoolView) -> Verdict {
    let PoolSettings { redundancy, failure_domain, device_class, .. } = &pool.settings;
    let size = redundancy.size();
    let (parts, fields) = match pool.settings.erasure() {
        Some(code) => (format!("{}+{} shards", code.data, code.parity), "failureDomain"),
        None => (format!("{size} replicas"), "replicas or failureDomain"),
    };
    if pool.failure_domains < size.into() {
        let class = device_class.as_ref().map(|class| format!(" of class {class}")).unwrap_or_default();
        let message = format!(
            "{parts} need {size} failure domains of type {failure_domain}, and {} have an \
             OSD{class}; add OSDs or node labels, or change {fields}",
            pool.failure_domains
        );
        return Verdict::no("Unsatisfiable", message);
    }
    match pool.health {
        Health::Unavailable => {
            Verdict::no("Unavailable", "I/O to some of its data waits for OSDs; see `cuttle status`")
        }
        _ if pool.over_quota => {
            Verdict::no("OverQuota", "it refuses new data; raise the quota, or delete some")
        }
        _ if size == 1 => Verdict::yes("Serving", "one replica, so a lost disk loses data"),
        _ if matches!(redundancy, Redundancy::Erasure { parity: 1, .. }) => Verdict::yes(
            "Serving",
            format!(
                "{parts}, each on another {failure_domain}; while one is down, writes have none to spare"
            ),
        ),
        _ => Verdict::yes("Serving", format!("{parts}, each on another {failure_domain}")),
    }
}

fn class(pool: &Pool, driver: Driver, classes: &[Arc<StorageClass>]) -> Result<Vec<Action>, Verdict> {
    let (name, spec) = (pool.class_name(driver), &pool.spec.storage_class);
    let is_block = driver == Driver::Block;
    let mut parameters = json!(pool.parameters(driver)?);
    if is_block {
        parameters[FS_TYPE_PARAMETER] = json!(spec.fs_type);
    }
    let object = json!({
        "metadata": {"annotations": {"storageclass.kubernetes.io/is-default-class": (is_block && spec.default).then_some("true")}},
        "provisioner": driver.name(),
        "parameters": parameters,
        "reclaimPolicy": spec.reclaim_policy,
        "volumeBindingMode": spec.volume_binding_mode,
        "mountOptions": is_block.then_some(&spec.mount_options),
        "allowVolumeExpansion": true,
    });
    let is_owned = |class: &StorageClass| {
        class.owner_references().iter().any(|owner| owner.kind == "Pool" && owner.name == pool.name_any())
    };
    let is_drivers = |class: &StorageClass| class.provisioner == driver.name();
    let classes = || classes.iter().map(|class| &**class);
    let renamed = classes().filter(|class| is_drivers(class) && is_owned(class) && class.name_any() != name);
    let mut actions: Vec<_> = renamed.map(|class| Action::Delete(Target::of(class))).collect();
    let mut present = classes().find(|class| class.name_any() == name);
    if let Some(class) = present {
        let serves_it = json!(class.parameters)[POOL_PARAMETER] == parameters[POOL_PARAMETER];
        if !is_drivers(class) || !(is_owned(class) || serves_it) {
            let field = if is_block { "name" } else { "filesystemName" };
            let message = format!("another StorageClass is named {name}; set storageClass.{field}");
            return Err(Verdict::no("StorageClassTaken", message));
        }
        // These cannot change. Replacing a class does nothing to its volumes.
        let live = json!(class);
        if ["parameters", "reclaimPolicy", "volumeBindingMode"]
            .iter()
            .any(|field| live[field] != object[field])
        {
            actions.push(Action::Delete(Target::of(class)));
            present = None;
        }
    }
    let manifest = Manifest::new::<StorageClass>(None, &name, object).owned_by(owner_reference(pool));
    actions.push(Action::apply(manifest, present));
    Ok(actions)
}

#[cfg(test)]
mod tests {
    use cuttle_node::csi::DRIVER;
    use serde_json::Value;

    use super::*;
    use crate::testing::{object, pool_view, realized, summary, view};

    fn pool(spec: Value) -> Pool {
        object("fast", json!({"spec": spec}))
    }

    fn seeing(change: fn(&mut PoolView)) -> Sight {
        let mut pool = pool_view();
        change(&mut pool);
        view(|view| view.pools = [("fast".into(), pool)].into())
    }

    fn code(pool: &mut PoolView, data: u8) {
        pool.settings.redundancy = Redundancy::Erasure { data, parity: 1 };
    }

    #[test]
    fn a_pool_says_why_it_is_not_ready() {
        let cases = [
            ("whole", json!({}), seeing(|_| {}), "Serving", false),
            ("degraded", json!({}), seeing(|pool| pool.health = Health::Degraded), "Serving", false),
            ("stalled", json!({}), seeing(|pool| pool.health = Health::Unavailable), "Unavailable", false),
            ("two hosts", json!({}), seeing(|pool| pool.failure_domains = 2), "Unsatisfiable", false),
            ("full", json!({}), seeing(|pool| pool.over_quota = true), "OverQuota", false),
            ("new", json!({}), view(|_| {}), "Starting", true),
            ("edited", json!({"quota": "1Gi"}), seeing(|_| {}), "Starting", true),
            ("absurd quota", json!({"quota": "99Ei"}), seeing(|_| {}), "InvalidSize", false),
            ("coded", json!({"erasure": "2+1"}), seeing(|pool| code(pool, 2)), "Serving", false),
            ("hosts lost", json!({"erasure": "4+1"}), seeing(|pool| code(pool, 4)), "Unsatisfiable", false),
            ("absurd code", json!({"erasure": "1+9"}), seeing(|_| {}), "InvalidCode", false),
            ("compressed", json!({"compression": "lz4"}), seeing(|_| {}), "Starting", true),
            ("not compressed", json!({"compression": "none"}), seeing(|_| {}), "Serving", false),
            ("no monitors", json!({}), Err(Verdict::no("NoCluster", "")), "NoCluster", false),
        ];
        for (name, spec, sight, reason, changes) in cases {
            let plan = plan(&pool(spec), &[], &sight, None);
            assert_eq!((plan.ready.reason, plan.change.is_some()), (reason, changes), "{name}");
        }
    }

    #[test]
    fn a_new_format_waits_for_the_upgrade() {
        let cases = [
            (json!({"erasure": "2+1"}), view(|_| {}), "Upgrading", false),
            (json!({"compression": "lz4"}), seeing(|_| {}), "Upgrading", false),
            (json!({"erasure": "2+1"}), seeing(|pool| code(pool, 2)), "Serving", false),
            (json!({}), view(|_| {}), "Starting", true),
        ];
        for (spec, sight, reason, changes) in cases {
            let plan = plan(&pool(spec), &[], &sight, Some("cuttle-csi-node-a"));
            assert_eq!((plan.ready.reason, plan.change.is_some()), (reason, changes));
        }
    }

    #[test]
    fn its_class_is_replaced_only_when_it_must_be() {
        let classes = realized::<StorageClass>(&class(&pool(json!({})), Driver::Block, &[]).unwrap());
        let (apply, delete) = ("apply StorageClass cuttle-fast", "delete StorageClass cuttle-fast");
        let cases = [
            (json!({}), vec![apply]),
            (json!({"mountOptions": ["noatime"]}), vec![apply]),
            (json!({"fsType": "xfs"}), vec![delete, apply]),
            (json!({"iops": 500}), vec![delete, apply]),
            (json!({"name": "quick"}), vec![delete, "apply StorageClass quick"]),
        ];
        for (spec, expected) in cases {
            assert_eq!(
                summary(&class(&pool(json!({"storageClass": spec})), Driver::Block, &classes).unwrap()),
                expected,
                "{spec}"
            );
        }
    }

    #[test]
    fn the_class_of_another_driver_or_pool_is_left_alone() {
        for other in
            [json!({"provisioner": "other"}), json!({"provisioner": DRIVER, "parameters": {"pool": "slow"}})]
        {
            let plan =
                plan(&pool(json!({})), &[Arc::new(object("cuttle-fast", other))], &seeing(|_| {}), None);
            assert_eq!(plan.ready.reason, "StorageClassTaken");
            assert_eq!(summary(&plan.actions), ["apply StorageClass cuttle-fast-fs"]);
        }
    }
}
