//! Making, changing, listing and deleting a container.

use cuttle_buckets::{Access, BucketError, Object, Query, Settings};
use http::{Method, StatusCode};

use crate::call::{Account, Call};
use crate::listing::{Entry, Listing};
use crate::manifest::Kind;
use crate::refusal::Result;
use crate::wire::{Answer, Headers, empty, iso_time, timestamp};
use crate::{acl, content, metadata, temp_url};

struct Change {
    metadata: metadata::Change,
    acl: acl::Change,
}

impl Change {
    async fn parse(call: &Call) -> Result<Self> {
        call.account.owner()?;
        let metadata = metadata::Change::parse(&call.headers, "container")?;
        Ok(Self { metadata, acl: acl::Change::parse(call).await? })
    }

    fn apply(&self, settings: &mut Settings) {
        if self.metadata.apply(&mut settings.metadata) {
            self.acl.apply(settings);
        }
    }

    async fn make(&self, call: &Call) -> Result {
        let account = &call.account;
        account.container(call.container(), Access::Own).await?;
        if !self.metadata.is_empty() || !self.acl.is_empty() {
            account.buckets.configure(account.caller(), call.container(), |it| self.apply(it)).await?;
        }
        self.metadata.outcome()
    }
}

pub async fn get(call: &Call) -> Answer {
    let account = &call.account;
    let bucket = account.container(call.container(), Access::List).await?;
    let mut response = match call.method {
        Method::GET => list(call, Listing::parse(call)?).await?.respond(),
        _ => empty(StatusCode::NO_CONTENT),
    };
    let usage = account.buckets.usage(account.caller(), call.container()).await?;
    let (headers, is_owner) = (response.headers_mut(), account.owner().is_ok());
    headers.put("x-container-object-count", usage.objects);
    headers.put("x-container-bytes-used", usage.bytes);
    headers.put("x-timestamp", timestamp(bucket.created));
    let is_shown = |name: &str| is_owner || !temp_url::KEY_NAMES.contains(&name);
    metadata::put(headers, "container", &bucket.settings.metadata, is_shown);
    if is_owner {
        acl::put(headers, &call.accounts, &bucket.settings).await?;
    }
    Ok(response)
}

/// Clients take a short listing for the last, so this reads as many of the index's pages as it needs.
async fn list<'a>(call: &Call, mut listing: Listing<'a>) -> Result<Listing<'a>> {
    let mut next = Some(listing.marker.to_owned()).filter(|_| listing.room() > 0);
    while let Some(after) = &next {
        let query =
            Query { prefix: listing.prefix, delimiter: listing.delimiter, after, limit: listing.room() };
        let page = call.account.buckets.list_objects(call.account.caller(), call.container(), query).await?;
        let mut entries = page.items.into_iter().map(entry).collect::<Result<Vec<_>>>()?;
        entries.extend(page.prefixes.into_iter().map(|subdir| Entry::Folder { subdir }));
        entries.sort_by(|one, other| one.name().cmp(other.name()));
        let wants_more = entries.into_iter().all(|entry| listing.push(entry));
        next = page.next.filter(|_| wants_more).map(|(last, _)| last);
    }
    Ok(listing)
}

fn entry(object: Object) -> Result<Entry> {
    let (bytes, slo_etag) = match Kind::of(&object)? {
        Kind::Static { size, etag } => (size, Some(format!("\"{etag}\""))),
        Kind::Parts => (object.size, Some(format!("\"{}\"", object.digest.etag))),
        Kind::Plain | Kind::Dynamic(_) => (object.size, None),
    };
    let (content_type, last_modified) = (content::type_of(&object).into(), iso_time(object.modified));
    Ok(Entry::Object {
        name: object.key,
        hash: object.digest.etag,
        bytes,
        content_type,
        last_modified,
        slo_etag,
    })
}

pub async fn put(call: &Call) -> Answer {
    let (change, account) = (Change::parse(call).await?, &call.account);
    // Clients PUT before every upload, which must not need the permission to make containers.
    let outcome = match account.buckets.inspect(call.container()).await {
        Ok(bucket) => Err(BucketError::BucketExists { is_yours: bucket.owner == account.owner()?.id }),
        Err(BucketError::NoBucket) => {
            let mut settings = Settings::default();
            change.apply(&mut settings);
            account.buckets.create_bucket(account.caller(), call.container(), settings).await
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(_) => Ok(empty(StatusCode::CREATED)),
        Err(BucketError::BucketExists { is_yours: true }) => {
            change.make(call).await.map(|()| empty(StatusCode::ACCEPTED))
        }
        Err(error) => Err(error.into()),
    }
}

pub async fn post(call: &Call) -> Answer {
    Change::parse(call).await?.make(call).await.map(|()| empty(StatusCode::NO_CONTENT))
}

pub async fn delete(call: &Call) -> Answer {
    remove(&call.account, call.container()).await.map(|()| empty(StatusCode::NO_CONTENT))
}

pub async fn remove(account: &Account, name: &str) -> Result {
    account.container(name, Access::Own).await?;
    Ok(account.buckets.delete_bucket(account.caller(), name).await?)
}
