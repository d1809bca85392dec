//! An account's containers and metadata, which only its own user sees.

use http::{Method, StatusCode};

use crate::call::Call;
use crate::listing::{Entry, Listing};
use crate::metadata::{self, Change};
use crate::wire::{Answer, Headers, empty, iso_time};

pub async fn get(call: &Call) -> Answer {
    let (owner, buckets) = (call.account.owner()?, &call.account.buckets);
    let listing = (call.method == Method::GET).then(|| Listing::parse(call)).transpose()?;
    let containers = buckets.list_buckets_with_usage(call.account.caller()).await?;
    let mut response = listing.map_or(empty(StatusCode::NO_CONTENT), |mut listing| {
        for (bucket, usage) in &containers {
            let Some(rest) = bucket.name.strip_prefix(listing.prefix) else { continue };
            listing.push(
                match rest.split_once(listing.delimiter).filter(|_| !listing.delimiter.is_empty()) {
                    Some((folder, _)) => {
                        Entry::Folder { subdir: [listing.prefix, folder, listing.delimiter].concat() }
                    }
                    None => Entry::Container {
                        name: bucket.name.clone(),
                        count: usage.objects,
                        bytes: usage.bytes,
                        last_modified: iso_time(bucket.created),
                    },
                },
            );
        }
        listing.respond()
    });

    let (headers, usages) = (response.headers_mut(), || containers.iter().map(|(_, usage)| usage));
    headers.put("x-account-container-count", containers.len());
    headers.put("x-account-object-count", usages().map(|usage| usage.objects).sum::<u64>());
    headers.put("x-account-bytes-used", usages().map(|usage| usage.bytes).sum::<u64>());
    headers.put("x-timestamp", format!("{}.00000", owner.created));
    metadata::put(headers, "account", &buckets.account_metadata(owner.id).await?, |_| true);
    if let Some(quota) = owner.quota {
        headers.put("x-account-meta-quota-bytes", quota);
    }
    Ok(response)
}

pub async fn post(call: &Call) -> Answer {
    call.account.owner()?;
    let change = Change::parse(&call.headers, "account")?;
    call.account
        .buckets
        .configure_account(call.account.caller(), |metadata| _ = change.apply(metadata))
        .await?;
    change.outcome().map(|()| empty(StatusCode::NO_CONTENT))
}
