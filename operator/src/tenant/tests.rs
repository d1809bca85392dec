use cuttle_accounts::{User, UserId, UserRole};
use cuttle_buckets::Versioning;
use k8s_openapi::ByteString;
use serde_json::{Value, json};

use super::*;
use crate::api::{Bucket, Gateways, StorageUser};
use crate::testing::{DELETED, merged, object, realized, summary};

const OWN: UserId = UserId(7);

fn resource<K: Tenant>(namespace: &str, name: &str, spec: Value) -> K {
    object(name, json!({"metadata": {"namespace": namespace}, "spec": spec}))
}

fn planned(resource: &impl Tenant, observed: &Observed) -> Plan {
    let spec = Gateways { count: 1, drive: true, s3: true, ..Gateways::default() };
    plan::plan(resource, observed, &Endpoint { spec: &spec, namespace: "system", authority: Some("PEM") })
}

fn empty() -> Observed {
    Observed { pools: vec!["default".into(), "cold".into()], ..Observed::default() }
}

fn account(owner: Option<&str>) -> Option<Arc<User>> {
    let mut account = User::new(OWN, "account");
    account.owner = owner.map(str::to_owned);
    Some(Arc::new(account))
}

fn bucket(owner: UserId, versioning: Versioning) -> Option<FoundBucket> {
    Some(FoundBucket { owner, pool: "default".into(), versioning })
}

/// What the first plan leaves behind.
fn provided(resource: &impl Tenant) -> Observed {
    let (wish, first) = (resource.wish(), planned(resource, &empty()));
    Observed {
        account: account(Some(&wish.owner)),
        bucket: wish.bucket.and(bucket(OWN, first.versioning.unwrap_or_default())),
        secret: Some((*realized::<Secret>(first.secret.as_slice())[0]).clone()),
        ..empty()
    }
}

fn edit(observed: &mut Observed, patch: Value) {
    observed.secret = serde_json::from_value(merged(json!(observed.secret), patch)).unwrap();
}

fn keys(observed: Observed) -> String {
    observed.secret.unwrap().data.unwrap().into_keys().collect::<Vec<_>>().join(" ")
}

#[test]
fn a_secret_has_the_credentials_that_its_account_gets() {
    let user: StorageUser = resource("shop", "ann", json!({"role": "read-only", "quota": "1Ki"}));
    let plan = planned(&user, &empty());
    let (settings, key) = (plan.account.unwrap(), plan.key.unwrap());
    assert_eq!((settings.role, settings.quota), (Some(UserRole::ReadOnly), Some(Some(1024))));
    let secret = &realized::<Secret>(plan.secret.as_slice())[0];
    let found = ["CUTTLE_USER", "CUTTLE_PASSWORD", "AWS_ACCESS_KEY_ID", "ST_KEY"]
        .map(|name| text(secret, name).unwrap());
    assert_eq!(found, ["ann.shop", &settings.password.unwrap(), &key.access_key, &key.secret_key]);

    let s3 = "AWS_ACCESS_KEY_ID AWS_CA_BUNDLE AWS_DEFAULT_REGION AWS_ENDPOINT_URL AWS_REGION AWS_SECRET_ACCESS_KEY";
    let more = "CUTTLE_CA_FILE CUTTLE_DRIVE_ADDR CUTTLE_PASSWORD CUTTLE_USER CUTTLE_WEB_URL OS_CACERT ST_AUTH ST_KEY ST_USER";
    assert_eq!(keys(provided(&user)), format!("{s3} {more} ca.crt"));
    assert_eq!(
        keys(provided(&resource::<Bucket>("shop", "logs", json!({})))),
        format!("{s3} BUCKET_NAME ca.crt")
    );
}

#[test]
fn what_is_provided_is_left_alone() {
    let user: StorageUser = resource("shop", "ann", json!({}));
    let logs: Bucket = resource("shop", "logs", json!({"versioning": true}));
    for plan in [planned(&user, &provided(&user)), planned(&logs, &provided(&logs))] {
        assert_eq!((plan.secret, plan.finalizer, plan.problem), (None, None, None));
        assert_eq!((plan.create_in, plan.versioning, plan.account.unwrap().password), (None, None, None));
    }
    // A new cluster has no account yet for the old Secret.
    assert!(
        planned(&user, &Observed { account: None, ..provided(&user) }).account.unwrap().password.is_some()
    );
}

#[test]
fn an_edited_secret_sets_the_password_and_nothing_that_names_another() {
    let user: StorageUser = resource("shop", "ann", json!({}));
    let mut observed = provided(&user);
    let (before, key) = (json!(observed.secret)["data"].clone(), planned(&user, &observed).key);
    let [chosen, admin] = ["a password of my own", "admin"].map(|text| json!(ByteString(text.into())));
    let data =
        json!({"CUTTLE_PASSWORD": chosen, "CUTTLE_USER": admin, "AWS_ACCESS_KEY_ID": admin, "stray": admin});
    edit(&mut observed, json!({"data": data}));

    let plan = planned(&user, &observed);
    assert_eq!((plan.account.unwrap().password.as_deref(), plan.key), (Some("a password of my own"), key));
    let Some(Action::Patch(_, patch)) = plan.secret else { panic!("{:?}", plan.secret) };
    edit(&mut observed, patch);
    assert_eq!(json!(observed.secret)["data"], merged(before, json!({"CUTTLE_PASSWORD": chosen})));
    assert_eq!(planned(&user, &observed).secret, None);
}

#[test]
fn what_is_not_its_own_is_not_touched_and_cannot_be_deleted_with_it() {
    let logs = |spec| resource::<Bucket>("shop", "logs", merged(json!({"deletionPolicy": "Delete"}), spec));
    let own = || provided(&logs(json!({})));
    let mut foreign = own();
    edit(&mut foreign, json!({"metadata": {"ownerReferences": null}}));
    let cases = [
        ("made by hand", json!({}), Observed { account: account(None), ..empty() }, "UserTaken"),
        ("of another", json!({}), Observed { account: account(Some("Bucket/a/b")), ..empty() }, "UserTaken"),
        ("with no account", json!({}), Observed { account: None, ..own() }, "BucketTaken"),
        (
            "with one",
            json!({}),
            Observed { bucket: bucket(UserId(8), Versioning::Off), ..own() },
            "BucketTaken",
        ),
        ("a Secret", json!({}), foreign, "SecretTaken"),
        ("kept elsewhere", json!({"pool": "cold"}), own(), "RetainedDataDiffers"),
        ("no pool", json!({"pool": "absent"}), empty(), "PoolNotFound"),
        ("too large", json!({"quota": "9Ei"}), empty(), "InvalidSize"),
    ];
    for (name, spec, observed, reason) in cases {
        let plan = planned(&logs(spec), &observed);
        assert_eq!(plan.problem.map(|problem| problem.reason), Some(reason), "{name}");
        assert!(plan.account.is_none() && plan.secret.is_none() && plan.finalizer.is_none(), "{name}");
    }
    assert_eq!(summary(planned(&logs(json!({})), &empty()).finalizer.as_slice()), ["patch Bucket shop/logs"]);
}

#[test]
fn a_kept_bucket_is_adopted_with_a_new_key() {
    let logs = |spec| resource::<Bucket>("shop", "logs", spec);
    let before = provided(&logs(json!({"versioning": true})));
    let old = planned(&logs(json!({})), &before).key;
    let kept = Observed { secret: None, ..before };
    for (versioning, change) in [(None, None), (Some(true), None), (Some(false), Some(Versioning::Suspended))]
    {
        let plan = planned(&logs(json!({"versioning": versioning})), &kept);
        assert_eq!(
            (plan.create_in, plan.versioning, plan.account.unwrap().disabled),
            (None, change, Some(false))
        );
        assert_ne!(plan.key, old);
    }
}

#[test]
fn a_lockout_does_not_wait_for_the_rest_of_the_spec() {
    let user: StorageUser =
        resource("shop", "ann", json!({"disabled": true, "allowedNetworks": ["10.0.0.0/99"]}));
    for (owner, is_locked) in [(Some("StorageUser/shop/ann"), true), (None, false)] {
        let plan = planned(&user, &Observed { account: account(owner), ..empty() });
        assert_eq!(plan.problem.unwrap().reason, "InvalidNetwork");
        assert_eq!(plan.account.and_then(|settings| settings.disabled), is_locked.then_some(true));
        assert_eq!(plan::is_tenant(&account(owner).unwrap()), is_locked);
    }
}

#[test]
fn no_two_resources_have_one_account_or_one_bucket() {
    let (long, longer) = ("a".repeat(252), "a".repeat(253));
    let names = [("a-b", "c"), ("a", "b-c"), ("a", "b.c"), ("a", "admin"), ("a", &long), ("a", &longer)];
    let (mut accounts, mut buckets) = (HashSet::new(), HashSet::new());
    for (namespace, name) in names {
        let user: StorageUser = resource(namespace, name, json!({}));
        let [usual, named] =
            [json!({}), json!({"bucketName": "data"})].map(|spec| resource::<Bucket>(namespace, name, spec));
        for account in [user.wish().account, usual.wish().account, named.wish().account] {
            assert!(
                account != "admin" && account.len() <= 64 && accounts.insert(account),
                "{namespace}/{name}"
            );
        }
        let bucket = usual.wish().bucket.unwrap().name;
        assert!(bucket.len() <= 63 && buckets.insert(bucket), "{namespace}/{name}");
    }
    // Kept data is found again by these, so they never change.
    let logs: Bucket = resource("shop", "logs", json!({}));
    assert_eq!(
        [logs.wish().account, logs.wish().bucket.unwrap().name],
        ["bucket-c8871bd4f8cf4d602568b4add0cc5eb1", "shop-logs-7269f54b"]
    );
}

#[test]
fn a_deletion_waits_only_for_a_while_and_only_for_a_service_that_should_run() {
    let logs: Bucket = object("logs", json!({"metadata": {"deletionTimestamp": DELETED}, "spec": {}}));
    for (reason, minutes, waits) in [("Starting", 4, true), ("Starting", 5, false), ("NoGateway", 0, false)] {
        let now = DELETED.parse::<Timestamp>().unwrap() + SignedDuration::from_mins(minutes);
        assert_eq!(is_worth_waiting(&logs, &Verdict::no(reason, ""), now), waits, "{reason} {minutes}");
    }
}
