//! `cuttle-buckets` as two gateways use it, and `cuttle bucket`. One cluster serves every case.

mod data;
mod index;
mod rules;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cuttle_accounts::{Accounts, Actor, Meters, User, UserSettings};
use cuttle_buckets::{
    Admin, BucketError, Buckets, Condition, Description, Digest, Object, Options, Query, Settings, Target,
    VersionId,
};
use cuttle_client::{Client, Config, Objects};
use cuttle_model::{Namespace, PoolId};
use futures::TryStreamExt;

use crate::harness::Dev;

/// Only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(120);

macro_rules! assert_fails {
    ($call:expr, $pattern:pat) => {
        match $call.await.map(drop) {
            Err($pattern) => {}
            other => panic!("{} gave {other:?}", stringify!($call)),
        }
    };
}
use assert_fails;

struct Lab {
    config: Config,
    clients: [Client; 2],
    accounts: Accounts,
}

/// One user's way to one bucket, through one gateway.
#[derive(Clone)]
struct Door {
    engine: Buckets,
    user: Arc<User>,
    name: String,
}

/// A shard splits at 16 keys, and an object of over 100 bytes is cut into chunks of 1,000.
fn small() -> Options {
    let mut options = Options::default();
    (options.shard_bytes, options.inline_bytes, options.chunk_bytes) = (32 << 10, 100, 1000);
    options
}

fn engine(client: &Client, options: Options) -> Buckets {
    Buckets::with_options(
        client.clone(),
        Accounts::new(client.clone()),
        Meters::default(),
        "default",
        options,
    )
}

/// The engine stores whatever it is told.
fn digest(data: &[u8]) -> Digest {
    Digest { etag: String::from_utf8_lossy(&data[..data.len().min(20)]).into(), checksum: None }
}

fn everything() -> Query<'static> {
    Query { limit: usize::MAX, ..Query::default() }
}

async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap_or_else(|_| panic!("waited in vain until {what}"));
}

/// The names of a bucket's objects in the cluster that start with `data.` or `index.`.
async fn stored(objects: &Objects, kind: &str) -> Vec<Bytes> {
    let all: Vec<_> = objects.list().map_ok(|object| object.name).try_collect().await.unwrap();
    all.into_iter().filter(|name| name.starts_with(kind.as_bytes())).collect()
}

impl Lab {
    async fn user(&self, name: &str, quota: Option<u64>) -> Arc<User> {
        eprintln!("user: {name}");
        let mut settings = UserSettings::default();
        settings.quota = Some(quota);
        self.accounts.create_user(Actor::Certificate, name, &settings).await.unwrap()
    }

    /// A new user's bucket of the same name, through each gateway.
    async fn doors(&self, name: &str, quota: Option<u64>, options: Options) -> [Door; 2] {
        // Or every later sweep would visit them.
        let admin = Admin::new(self.clients[0].clone());
        for earlier in admin.list().await.unwrap() {
            admin.purge(&earlier.name, earlier.owner).await.unwrap();
        }
        let user = self.user(name, quota).await;
        let door =
            |client| Door { engine: engine(client, options.clone()), user: user.clone(), name: name.into() };
        let doors = self.clients.each_ref().map(door);
        doors[0].create().await.unwrap();
        doors
    }

    async fn namespace(&self, door: &Door) -> Objects {
        let record = self.clients[0].get_record(&format!("buckets/name/{}", door.name)).await.unwrap().record;
        let holding = record.unwrap().holding.unwrap();
        self.clients[0].objects(PoolId(holding.pool), Namespace(holding.namespace))
    }

    /// Runs `work` on a gateway of its own, which dies with all its tasks and connections when that returns.
    async fn crash_after<T: Send + 'static>(
        &self,
        door: &Door,
        options: Options,
        work: impl AsyncFnOnce(Door) -> T + Send + 'static,
    ) -> T {
        let (config, door) = (self.config.clone(), door.clone());
        let gateway = move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async {
                let client = Client::connect(&config).await.unwrap();
                work(Door { engine: engine(&client, options), ..door }).await
            })
        };
        tokio::task::spawn_blocking(gateway).await.unwrap()
    }
}

impl Door {
    fn caller(&self) -> Option<&Arc<User>> {
        Some(&self.user)
    }

    fn at<'a>(&'a self, key: &'a str) -> Target<'a> {
        Target { caller: self.caller(), bucket: &self.name, key }
    }

    async fn create(&self) -> Result<(), BucketError> {
        self.engine.create_bucket(self.caller(), &self.name, Settings::default()).await.map(drop)
    }

    async fn remove(&self) -> Result<(), BucketError> {
        self.engine.delete_bucket(self.caller(), &self.name).await
    }

    async fn configure(&self, change: impl Fn(&mut Settings) + Send + Sync) {
        self.engine.configure(self.caller(), &self.name, change).await.unwrap();
    }

    async fn put(&self, key: &str, data: impl AsRef<[u8]>) -> Result<Object, BucketError> {
        self.put_if(key, data.as_ref(), Condition::Always).await
    }

    async fn put_if(&self, key: &str, data: &[u8], condition: Condition) -> Result<Object, BucketError> {
        let mut writer = self.engine.put(self.at(key), Some(data.len() as u64)).await?;
        writer.write(Bytes::copy_from_slice(data)).await?;
        writer.commit(Description::default(), digest(data), condition).await
    }

    async fn get(&self, key: &str) -> Result<Vec<u8>, BucketError> {
        self.get_version(key, None).await
    }

    async fn get_version(&self, key: &str, version: Option<VersionId>) -> Result<Vec<u8>, BucketError> {
        let reader = self.engine.get(self.at(key), version).await?;
        let size = reader.object().size;
        Ok(reader.stream(0..size).try_collect::<Vec<_>>().await?.concat())
    }

    async fn delete(&self, key: &str) -> Result<bool, BucketError> {
        Ok(self.engine.delete(self.at(key), None, Condition::Always).await?.existed)
    }

    /// Keys and common prefixes, over all pages.
    async fn list(&self, query: Query<'_>) -> Vec<String> {
        let (mut names, mut after) = (Vec::new(), Some(query.after.to_owned()));
        while let Some(marker) = after {
            let query = Query { after: &marker, ..query };
            let page = self.engine.list_objects(self.caller(), &self.name, query).await.unwrap();
            let mut new: Vec<_> =
                page.items.into_iter().map(|object| object.key).chain(page.prefixes).collect();
            assert!(new.len() <= query.limit && (page.next.is_none() || new.len() == query.limit.min(1000)));
            new.sort();
            names.extend(new);
            after = page.next.map(|(key, _)| key);
        }
        names
    }

    async fn versions(&self, limit: usize) -> Vec<Object> {
        let (mut versions, mut next) = (Vec::new(), Some((String::new(), None)));
        while let Some((after, version)) = next {
            let query = Query { after: &after, limit, ..Query::default() };
            let page = self.engine.list_versions(self.caller(), &self.name, query, version).await.unwrap();
            versions.extend(page.items);
            next = page.next;
        }
        versions
    }

    /// Objects and bytes.
    async fn usage(&self) -> (u64, u64) {
        let usage = self.engine.usage(self.caller(), &self.name).await.unwrap();
        (usage.objects, usage.bytes)
    }
}

#[tokio::test]
async fn buckets_keep_their_promises() {
    // With no other daemon that writes or sweeps, the cases can count both.
    let dev = Dev::start("--osds 1 --mds 0 --gateways 0");
    let config = Config::load(dev.config("admin")).unwrap();
    let clients = [Client::connect(&config).await.unwrap(), Client::connect(&config).await.unwrap()];
    let lab = &Lab { accounts: Accounts::new(clients[0].clone()), config, clients };
    index::a_small_object_costs_one_write(lab).await;
    index::listings_follow_a_model_while_two_gateways_split_the_index(lab).await;
    index::gateways_that_die_in_splits_lose_no_acknowledged_write(lab).await;
    index::the_largest_rows_are_batched_and_moved(lab).await;
    index::racing_conditional_writes_have_one_winner(lab).await;
    index::versions_are_listed_and_restored_in_order(lab).await;
    index::a_put_and_the_deletion_of_its_bucket_never_both_succeed(lab).await;
    data::an_object_appears_whole_or_not_at_all(lab).await;
    data::a_reader_outlives_its_object_and_its_bucket(lab).await;
    data::what_a_dead_or_stalled_gateway_wrote_is_collected(lab).await;
    data::an_upload_goes_on_at_any_gateway_and_leaves_nothing(lab).await;
    rules::a_grant_starts_and_ends_at_once_on_every_gateway(lab).await;
    rules::the_quota_counts_every_bucket_and_the_drive(lab).await;
    rules::lifecycle_rules_remove_only_what_they_select(lab).await;
    rules::an_administrator_sees_and_purges_buckets(lab, &dev).await;
}
