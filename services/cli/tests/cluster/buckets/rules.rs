//! Access, quotas, lifecycle rules and administration.

use std::sync::Arc;
use std::time::Duration;

use cuttle_accounts::{Actor, Meter, Meters, Service, UserId};
use cuttle_buckets::{
    Access, BucketError, Buckets, Condition, Description, Grant, LifecycleRule, Query, Target, Versioning,
};
use futures::future::{BoxFuture, join_all};

use super::data::put_part;
use super::{Door, Lab, assert_fails, digest, everything, small, stored, until};
use crate::harness::{Dev, pattern};

pub async fn a_grant_starts_and_ends_at_once_on_every_gateway(lab: &Lab) {
    let [a, b] = &lab.doors("grants", None, small()).await;
    let keys: Vec<_> = (0..40).map(|number| format!("{number:02}")).collect();
    join_all(keys.iter().map(async |key| a.put(key, key).await.unwrap())).await;
    let guest = &Door { user: lab.user("guest", None).await, ..b.clone() };
    let grant = async |read, write| {
        a.configure(|settings| settings.grants = vec![Grant { user: guest.user.id, read, write }]).await;
    };
    assert_fails!(guest.get("00"), BucketError::Denied);
    assert_fails!(guest.create(), BucketError::BucketExists { is_yours: false });
    for key in ["00", "20", "39"] {
        grant(true, false).await;
        assert_eq!(guest.get(key).await.unwrap(), key.as_bytes());
        assert_fails!(guest.put(key, "x"), BucketError::Denied);
        assert_fails!(guest.delete(key), BucketError::Denied);
        grant(false, true).await;
        assert_fails!(guest.get(key), BucketError::Denied);
        let writer = guest.engine.put(guest.at(key), None).await.unwrap();
        grant(false, false).await;
        assert_fails!(
            writer.commit(Description::default(), digest(b""), Condition::Always),
            BucketError::Denied
        );
    }
    grant(true, true).await;
    assert_fails!(guest.engine.configure(guest.caller(), &a.name, |_| ()), BucketError::Denied);
    assert_fails!(guest.remove(), BucketError::Denied);

    let public = Target { caller: None, ..b.at("39") };
    a.configure(|settings| settings.public_read = true).await;
    b.engine.head(public, None).await.unwrap();
    assert_fails!(b.engine.put(public, None), BucketError::Denied);
    a.configure(|settings| settings.public_read = false).await;
    let past_the_end = Query { prefix: "a", after: "b", ..everything() };
    assert_fails!(b.engine.list_objects(None, &b.name, past_the_end), BucketError::Denied);
    assert_fails!(b.engine.bucket(None, &b.name, Access::Any), BucketError::Denied);

    a.engine.configure_account(a.caller(), |it| drop(it.insert("a".into(), "b".into()))).await.unwrap();
    assert_eq!(b.engine.account_metadata(a.user.id).await.unwrap()["a"], "b");
    let objects = &lab.namespace(a).await;
    a.put("large", pattern(3000)).await.unwrap();
    lab.accounts.delete_user(Actor::Certificate, a.user.id).await.unwrap();
    until("the deleted user's bucket is erased", async || {
        b.engine.sweep().await.unwrap();
        stored(objects, "").await.is_empty()
    })
    .await;
    assert!(b.engine.account_metadata(a.user.id).await.unwrap().is_empty());
    guest.create().await.unwrap();
}

struct Drive;

impl Meter for Drive {
    fn used(&self, _: UserId) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async { Some(1000) })
    }
}

pub async fn the_quota_counts_every_bucket_and_the_drive(lab: &Lab) {
    let ([_, b], meters) = (&lab.doors("quota", Some(5000), small()).await, Meters::default());
    meters.register(Service::Drive, Arc::new(Drive));
    let engine = Buckets::with_options(
        lab.clients[0].clone(),
        lab.accounts.clone(),
        meters.clone(),
        "default",
        small(),
    );
    let a = &Door { engine, ..b.clone() };
    let second = &Door { name: "quota-2".into(), ..a.clone() };
    second.create().await.unwrap();
    b.put("first", pattern(2000)).await.unwrap();

    let claimed = second.engine.put(second.at("second"), Some(2000)).await.unwrap();
    assert_fails!(a.put("third", "x"), BucketError::OverQuota { quota: 5000 });
    drop(claimed);
    second.put("second", pattern(2000)).await.unwrap();
    assert_eq!(meters.used_elsewhere(Service::Drive, a.user.id).await, 4000);
    let mut unsized_put = a.engine.put(a.at("third"), None).await.unwrap();
    assert_fails!(unsized_put.write("x".into()), BucketError::OverQuota { .. });
    let commit = unsized_put.commit(Description::default(), digest(b"x"), Condition::Always);
    assert_fails!(commit, BucketError::Interrupted);

    let guest = Door { user: lab.user("quota-guest", None).await, ..a.clone() };
    a.configure(|settings| settings.grants = vec![Grant { user: guest.user.id, read: false, write: true }])
        .await;
    assert_fails!(guest.put("third", "x"), BucketError::OverQuota { .. });
    a.put("first", pattern(2000)).await.unwrap();
    assert_fails!(a.put("first", pattern(2001)), BucketError::OverQuota { .. });
    assert!(b.delete("first").await.unwrap());
    a.put("third", pattern(2000)).await.unwrap();
    let listed = a.engine.list_buckets_with_usage(a.caller()).await.unwrap();
    let listed: Vec<_> = listed.iter().map(|(bucket, usage)| (bucket.name.as_str(), usage.bytes)).collect();
    assert_eq!(listed, [("quota", 2000), ("quota-2", 2000)]);
}

pub async fn lifecycle_rules_remove_only_what_they_select(lab: &Lab) {
    let mut options = small();
    options.day = Duration::from_millis(1);
    let [a, b] = &lab.doors("lifecycle", None, options).await;
    a.configure(|settings| settings.versioning = Versioning::Enabled).await;
    let mut versions = Vec::new();
    for key in ["hidden", "keep", "keep", "logs/1", "old/1", "old/1", "old/1", "old/1", "tmp/1", "tmp/1"] {
        versions.push((key.to_owned(), a.put(key, key).await.unwrap().version));
    }
    a.delete("hidden").await.unwrap();
    for key in ["keep", "tmp/2"] {
        let id = a.engine.create_upload(a.at(key), Description::default(), None).await.unwrap();
        put_part(a, key, id, 1, b"part").await.unwrap();
    }
    let rule = |prefix: &str, set: fn(&mut LifecycleRule)| {
        let mut rule = LifecycleRule::default();
        (rule.enabled, rule.prefix) = (true, prefix.into());
        set(&mut rule);
        rule
    };
    let rules = [
        rule("hidden", |it| it.expire_markers = true),
        rule("keep", |it| (it.expire_days, it.enabled) = (Some(1), false)),
        rule("keep", |it| (it.expire_days, it.abort_days) = (Some(u32::MAX), Some(u32::MAX))),
        rule("logs/", |it| it.expire_days = Some(1)),
        rule("old/", |it| (it.noncurrent_days, it.noncurrent_kept) = (Some(1), Some(1))),
        rule("tmp/", |it| (it.expire_days, it.noncurrent_days, it.abort_days) = (Some(1), Some(1), Some(1))),
    ];
    a.configure(|settings| settings.lifecycle = rules.to_vec()).await;
    until("tmp/ is empty", async || {
        tokio::try_join!(a.engine.sweep(), b.engine.sweep()).unwrap();
        b.versions(1000).await.iter().all(|version| !version.key.starts_with("tmp/"))
    })
    .await;

    assert_eq!(b.list(everything()).await, ["keep", "old/1"]);
    let left = b.versions(1000).await.into_iter().filter(|version| !version.is_delete_marker);
    let left: Vec<_> = left.map(|version| (version.key, version.version)).collect();
    assert_eq!(left, [0, 2, 1, 3, 7, 6].map(|number| versions[number].clone()));
    let uploads = b.engine.list_uploads(b.caller(), &b.name, everything(), None).await.unwrap().items;
    assert_eq!(uploads.iter().map(|upload| &upload.key).collect::<Vec<_>>(), ["keep"]);
}

pub async fn an_administrator_sees_and_purges_buckets(lab: &Lab, dev: &Dev) {
    let [a, _] = &lab.doors("shown", None, small()).await;
    dev.run("pool create cold --replicas 1");
    until("the pool is known", async || lab.clients[0].pool("cold").is_ok()).await;
    let cold = &Door { name: "cold".into(), ..a.clone() };
    a.engine.create_bucket_in(a.caller(), "cold", "cold", Default::default()).await.unwrap();
    cold.put("key", pattern(2500)).await.unwrap();
    let id = a.engine.create_upload(cold.at("key"), Description::default(), None).await.unwrap();
    put_part(cold, "key", id, 1, b"part").await.unwrap();

    let shown = dev.json("bucket show cold");
    assert_eq!((&shown["owner"], &shown["pool"]), (&"shown".into(), &"cold".into()));
    assert_eq!((&shown["objects"], &shown["bytes"]), (&1.into(), &2504.into()));
    assert!(dev.run("bucket list").lines().any(|line| line.split_whitespace().take(2).eq(["cold", "shown"])));
    dev.fails("bucket delete cold", 1, "--purge");
    dev.run("bucket delete shown");
    assert_fails!(a.put("key", ""), BucketError::NoBucket);

    let objects = &lab.namespace(cold).await;
    dev.run("bucket delete cold --purge --yes");
    assert_fails!(cold.get("key"), BucketError::NoBucket);
    dev.fails("bucket show cold", 1, "no bucket");
    a.engine.sweep().await.unwrap();
    assert_eq!(stored(objects, "").await.len(), 0);
}
