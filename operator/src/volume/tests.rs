use cuttle_proto::csi;
use serde_json::{Value, json};

use super::*;
use crate::api::DeletionPolicy;
use crate::testing::{merged, object, realized, summary};

fn volume(uid: &str, spec: Value) -> Volume {
    let metadata = json!({"namespace": "shop", "uid": uid, "finalizers": ["storage.cuttle.dev/delete-data"]});
    let mut volume: Volume =
        object("data", json!({"metadata": metadata, "spec": merged(json!({"size": "1Gi"}), spec)}));
    if volume.spec.deletion_policy == DeletionPolicy::Retain {
        volume.finalizers_mut().clear();
    }
    volume
}

/// Carries out plans until there is nothing left to do, and gives the last one's problem.
fn settle(volume: &Volume, observed: &mut Observed) -> Option<&'static str> {
    for _ in 0..10 {
        let Plan { mut actions, order, problem } = declared::plan(volume, observed);
        let made = csi::Volume { volume_id: "id".into(), ..csi::Volume::default() };
        actions.extend(order.map(|order| Action::Create(order.manifest(&made))));
        if actions.is_empty() {
            return problem.map(|problem| problem.reason);
        }
        apply(&actions, volume, observed);
    }
    panic!("the plans do not end");
}

fn apply(actions: &[Action], volume: &Volume, observed: &mut Observed) {
    if let Some(claim) = realized::<PersistentVolumeClaim>(actions).pop() {
        let uid = json!({"metadata": {"uid": format!("claim-of-{}", volume.uid().unwrap())}});
        observed.claim = Some(Arc::new(object("data", merged(json!(claim), uid))));
    }
    observed.persistent = realized(actions).pop().or(observed.persistent.take());
    for action in actions {
        if let Action::Patch(target, patch) = action
            && target.resource.kind == "PersistentVolume"
        {
            observed.persistent =
                Some(Arc::new(object("", merged(json!(observed.persistent), patch.clone()))));
        }
    }
}

fn provisioned(volume: &Volume) -> Observed {
    let mut observed =
        Observed { pool: Some(Arc::new(object("default", json!({"spec": {}})))), ..Observed::default() };
    assert_eq!(settle(volume, &mut observed), None);
    observed
}

/// Deletes the volume, and gives the reclaim policy that its PersistentVolume is left with.
fn delete(volume: &Volume, observed: &mut Observed) -> Value {
    apply(&declared::release(volume, observed.persistent.as_deref()), volume, observed);
    observed.claim = None;
    json!(observed.persistent)["spec"]["persistentVolumeReclaimPolicy"].clone()
}

#[test]
fn deleting_a_volume_follows_its_policy_and_deleting_its_claim_does_not() {
    for policy in ["Retain", "Delete"] {
        let volume = volume("first", json!({"deletionPolicy": policy}));
        let mut observed = provisioned(&volume);
        assert_eq!(json!(observed.persistent)["spec"]["persistentVolumeReclaimPolicy"], "Retain");
        assert_eq!(delete(&volume, &mut observed), policy);
    }
}

#[test]
fn a_volume_of_the_same_name_gets_the_retained_data() {
    let (first, second) = (volume("first", json!({})), volume("second", json!({})));
    let mut observed = provisioned(&first);
    delete(&first, &mut observed);
    assert_eq!(settle(&second, &mut observed), None);
    assert_eq!(json!(observed.persistent)["spec"]["claimRef"]["uid"], "claim-of-second");
}

#[test]
fn a_volume_that_could_not_take_the_retained_data_does_not_delete_it() {
    for difference in [
        json!({"size": "2Gi"}),
        json!({"pool": "other"}),
        json!({"volumeMode": "Block"}),
        json!({"type": "filesystem"}),
    ] {
        let first = volume("first", json!({}));
        let second = volume("second", merged(json!({"deletionPolicy": "Delete"}), difference));
        let mut observed = provisioned(&first);
        delete(&first, &mut observed);
        assert_eq!(settle(&second, &mut observed), Some("RetainedDataDiffers"));
        assert_eq!(delete(&second, &mut observed), "Retain");
    }
}

#[test]
fn a_larger_volume_asks_through_a_claim_that_is_bound_first() {
    let mut observed = provisioned(&volume("first", json!({})));
    let larger = volume("first", json!({"size": "2Gi"}));
    observed.claim = None;
    assert_eq!(settle(&larger, &mut observed), None);
    assert_eq!(json!(observed.claim)["spec"]["resources"]["requests"]["storage"], "1Gi");

    observed.claim =
        Some(Arc::new(object("data", merged(json!(observed.claim), json!({"status": {"phase": "Bound"}})))));
    let actions = declared::plan(&larger, &observed).actions;
    let [Action::Patch(_, patch)] = &actions[..] else { panic!("{actions:?}") };
    assert_eq!(patch["spec"]["resources"]["requests"]["storage"], "2Gi");
}

#[test]
fn a_new_volume_waits_for_the_deletion_of_its_namesake() {
    let first = volume("first", json!({"deletionPolicy": "Delete"}));
    let mut observed = provisioned(&first);
    delete(&first, &mut observed);
    assert_eq!(settle(&volume("second", json!({})), &mut observed), Some("Starting"));
    assert!(observed.claim.is_none());
}

#[test]
fn a_volume_that_cannot_be_made_says_why() {
    let foreign = Observed { claim: Some(Arc::new(object("data", json!({})))), ..Observed::default() };
    let cases = [
        (json!({}), Observed::default(), "PoolNotFound"),
        (json!({"size": "99Ei"}), Observed::default(), "InvalidSize"),
        (json!({}), foreign, "ClaimTaken"),
    ];
    for (spec, mut observed, reason) in cases {
        assert_eq!(settle(&volume("first", spec), &mut observed), Some(reason));
    }
}

#[test]
fn a_volumes_data_is_found_by_its_namespace_and_name_alone() {
    assert_eq!(
        declared::persistent_name(&volume("any", json!({}))),
        "volume-1cc2048001c119a0d5fd01e4655628ae"
    );
}

#[test]
fn a_mirror_follows_its_persistent_volume_and_never_leads_it() {
    let mut observed = provisioned(&volume("first", json!({"fsType": "xfs"})));
    let persistent = observed.persistent.clone().unwrap();
    let bound = merged(json!(observed.claim), json!({"status": {"phase": "Bound"}}));
    assert_eq!(
        mirror::create(&object("data", bound.clone()), &persistent, None),
        None,
        "it is a declared volume's"
    );

    let claim = object("data", merged(bound, json!({"metadata": {"ownerReferences": null}})));
    let shown = realized::<Volume>(mirror::create(&claim, &persistent, None).as_slice()).remove(0);
    assert_eq!(shown.spec, volume("first", json!({"fsType": "xfs"})).spec);
    assert!(mirror::is_mirror(&shown));

    observed.claim = Some(Arc::new(claim));
    let edited = object("data", merged(json!(shown), json!({"spec": {"deletionPolicy": "Delete"}})));
    assert_eq!(
        summary(&mirror::plan(&edited, &observed).actions),
        ["patch Volume shop/data", "event PolicyCopied"]
    );
    assert_eq!(declared::release(&edited, Some(&persistent)), []);
    for (size, expected) in [("1Mi", "patch Volume shop/data"), ("2Gi", "delete Volume shop/data")] {
        let stale = object("data", merged(json!(shown), json!({"spec": {"size": size}})));
        assert_eq!(summary(&mirror::plan(&stale, &observed).actions), [expected]);
    }
}
